"""The steps of a block K(...), which the engine sees as the principal coordinates of its kernel."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, slices
from rcpca._stored import TEXT, Entry, Keyed
from rcpca._text import count, listing, shorten, show
from rcpca.data.blocks import Blocks
from rcpca.data.copies import check_copy
from rcpca.data.schema import Schema
from rcpca.engine import InMemory
from rcpca.errors import DataError
from rcpca.preprocess.coordinates import STORED, Coordinates, UndefinedDistanceError
from rcpca.preprocess.scaling import LEAST_SPREAD, MOST_SPREAD, once_adjusted
from rcpca.preprocess.similarity import NOT_NEGATIVE, takes_amounts
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model, kernels_of, scalings_of
from rcpca.spec.support import KERNEL

_MOST_DESCRIBED = 6

# A negative part above this share of a kernel's eigenvalues gets a note.
_NEGATIVE = 0.005


@dataclass(frozen=True)
class Amounts(Step):
    """Sets apart the blocks whose `metrics`, such as Bray-Curtis, need the values uncentred."""

    metrics: Mapping[str, str]

    name = "amounts"
    stored: ClassVar[Mapping[str, Entry]] = {"metrics": Keyed(TEXT)}

    @classmethod
    def asked_by(cls, model: Model) -> str | None:
        return KERNEL if cls.of(model).metrics else None

    @classmethod
    def of(cls, model: Model) -> Self:
        """Return the step, which learns nothing from the rows."""
        kernels = kernels_of(model).items()
        return cls({name: term.kernel for name, term in kernels if takes_amounts(term.kernel)})

    @classmethod
    def learn(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        step = cls.of(model)
        return step, step.apply(blocks)

    def apply(self, blocks: Blocks) -> Blocks:
        apart = dict(blocks.apart)
        for name, place in zip(blocks.schema.names, blocks.schema.places, strict=True):
            if name in self.metrics:
                apart[name] = blocks.values[:, place].copy()
            if self.metrics.get(name) in NOT_NEGATIVE:
                _check_signs(name, self.metrics[name], blocks, place)
            if self.metrics.get(name) == "jensenshannon":  # which has no value for a negative fill
                apart[name] = apart[name].clip(0)
        return replace(blocks, apart=apart)

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        return iter(())


@dataclass(frozen=True)
class Kernels(Step):
    """Gives the engine each of these blocks' coordinates, beside the other blocks' variables."""

    kernels: Mapping[str, Coordinates]

    name = "kernels"
    stored: ClassVar[Mapping[str, Entry]] = {"kernels": Keyed(STORED)}

    @classmethod
    def asked_by(cls, model: Model) -> str | None:
        return KERNEL if kernels_of(model) else None

    @classmethod
    def learn(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        scalings = dict(zip(model.blocks, scalings_of(model), strict=True))
        weights, seed = blocks.context.weights, model.options.seed
        inputs, kernels = _inputs(blocks), {}
        for name, term in kernels_of(model).items():
            scale, _ = scalings[name]
            with _naming_the_row(name, blocks):
                kernels[name] = Coordinates.learn(inputs[name], weights, term, scale, seed)

        def settle(name: str, out: Array) -> None:
            block_scale = scalings[name][1]
            kernels[name] = kernels[name].settled(inputs[name], out, blocks.context, block_scale)

        prepared = _with_columns(blocks, inputs, kernels, settle)
        return cls(kernels), prepared

    def apply(self, blocks: Blocks) -> Blocks:
        inputs = _inputs(blocks)

        def write(name: str, out: Array) -> None:
            self.kernels[name].write(inputs[name], out, blocks.context)

        return _with_columns(blocks, inputs, self.kernels, write) if self.kernels else blocks

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        for name, term in list(kernels_of(model).items())[:_MOST_DESCRIBED]:
            words = _in_words(self.kernels[name], term.option("rank") is not None)
            yield "Kernels", f"{shorten(name, 30)}: {words}"
        if len(self.kernels) > _MOST_DESCRIBED:
            yield "Kernels", f"{len(self.kernels) - _MOST_DESCRIBED:,} more"

    def notes(self, model: Model) -> Iterator[str]:
        yield (
            "A kernel block has no weights, and its explained variance is that of its kernel. Its "
            "loadings are plain correlations, which miss what is not linear."
        )
        if negative := [name for name, each in self.kernels.items() if each.negative > _NEGATIVE]:
            yield (
                f"No points in space have just the distances or similarities of {listing(negative)}"
                ". The negative part of the kernel was dropped, as in principal coordinates "
                "analysis."
            )
        scalings = dict(zip(model.blocks, scalings_of(model), strict=True))
        if scaled := [name for name in Amounts.of(model).metrics if scalings[name][0]]:
            yield (
                f"The distances of {listing(scaled)} are between scaled variables. For the usual "
                "ones, between the values as they came, write K(..., scale=false)."
            )

    def check(self, blocks: Blocks, model: Model) -> Sequence[str]:
        for name, spreads in self.stand_ins.items():
            if not spreads.any():
                raise DataError(
                    f"the kernel of block {show(name)} has no positive part"
                    f"{once_adjusted(blocks.context)}, so it has no component. If the block holds "
                    "distances, use kernel=distance; else leave it out."
                )
            if not LEAST_SPREAD < spreads.max() < MOST_SPREAD:
                raise DataError(
                    f"the kernel of block {show(name)} has a standard deviation outside "
                    f"{LEAST_SPREAD:g} to {MOST_SPREAD:g}. Change its unit, or use "
                    "block_scale=inertia."
                )
        return ()

    def of_blocks(self, schema: Schema, blocks: Sequence[int]) -> Self:
        names = (schema.names[b] for b in blocks)
        return type(self)({name: self.kernels[name] for name in names if name in self.kernels})

    @property
    def stand_ins(self) -> Mapping[str, Array]:
        return {name: kernel.spreads for name, kernel in self.kernels.items()}

    @property
    def holding_rows(self) -> Sequence[str]:
        return [name for name, kernel in self.kernels.items() if kernel.landmarks.size]


def _inputs(blocks: Blocks) -> dict[str, Array]:
    """Return each block's prepared variables, or what was set apart in their place."""
    schema = blocks.schema
    places = schema.places if blocks.varying is None else schema.places_among(blocks.varying)
    pairs = zip(schema.names, places, strict=True)
    return {name: blocks.values[:, place] for name, place in pairs} | dict(blocks.apart)


def _with_columns(
    blocks: Blocks,
    inputs: Mapping[str, Array],
    kernels: Mapping[str, Coordinates],
    write: Callable[[str, Array], None],
) -> Blocks:
    """Return the blocks with the engine's columns, into which those of each kernel are written."""
    widths = {name: values.shape[1] for name, values in inputs.items()}
    widths |= {name: kernel.width for name, kernel in kernels.items()}
    check_copy(len(blocks), widths)
    columns = np.empty((len(blocks), sum(widths.values())))
    for name, place in zip(widths, slices(widths.values()), strict=True):
        if name in kernels:
            with _naming_the_row(name, blocks):
                write(name, columns[:, place])
        else:
            columns[:, place] = inputs[name]
    return replace(blocks, columns=InMemory(columns), apart={})


def _check_signs(name: str, metric: str, blocks: Blocks, place: slice) -> None:
    negative = blocks.values[:, place] < 0
    if blocks.gaps is not None:
        negative &= ~blocks.gaps[:, place]
    if len(rows := np.flatnonzero(negative.any(axis=1))):
        raise DataError(
            f"kernel={metric} is for amounts such as counts, and block {show(name)} has a negative "
            f"value in the row {listing(blocks.labels[rows])}. Pass the amounts themselves, or "
            "choose another kernel."
        )


@contextmanager
def _naming_the_row(name: str, blocks: Blocks) -> Iterator[None]:
    try:
        yield
    except UndefinedDistanceError as error:
        raise DataError(
            f"the kernel of block {show(name)} is undefined for the row "
            f"{show(blocks.labels[error.row])}, as many are for a row of zeros or of one value. "
            "Leave the row out, or choose another kernel."
        ) from None


def _in_words(kernel: Coordinates, has_rank: bool) -> str:
    parts = [kernel.name + (f" with gamma={kernel.gamma:.4g}" if kernel.gamma else "")]
    parts.append(count(kernel.width, "dimension"))
    if has_rank:
        among = f" among {len(kernel.positions):,} landmark rows" if kernel.is_sampled else ""
        parts.append(f"holding {kernel.kept:.1%} of the kernel{among}")
    if kernel.negative:
        parts.append(f"a negative part of {kernel.negative:.1%} dropped")
    return ", ".join(parts)
