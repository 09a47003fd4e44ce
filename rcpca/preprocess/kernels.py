"""The preprocessing steps for kernel blocks K(...), whose columns come from a `KernelMap`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import (
    MAX_SQUARABLE,
    MIN_SQUARABLE,
    Array,
    make_slices,
)
from rcpca._stored import (
    TEXT,
    Attribute,
    DictEntry,
    Entry,
)
from rcpca._text import join_labels, pluralize, quote_label, shorten
from rcpca.data.blocks import Blocks
from rcpca.data.limits import check_dense_memory
from rcpca.data.schema import Schema
from rcpca.engine import InMemoryStore
from rcpca.errors import DataError
from rcpca.preprocess.kernel_map import (
    KERNEL_MAP_ENTRY,
    WHITENED_METRICS,
    KernelMap,
    UndefinedDistanceError,
    needs_uncentred_input,
)
from rcpca.preprocess.scaling import MAX_STD, MIN_STD, format_adjustment_clause
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model, get_kernel_terms, get_scalings
from rcpca.spec.support import KERNEL

NON_NEGATIVE_METRICS = ("braycurtis", "jensenshannon")

# Negative eigenvalues get a note if they exceed this proportion of all the absolute eigenvalues.
_NEGATIVE_PROPORTION_TOL = 0.005

# The summary describes at most this many kernels.
_MAX_DESCRIBED = 6


@dataclass(frozen=True)
class Kernels(Step):
    """Builds the engine's columns: kernel columns for a kernel block, variables for any other."""

    maps: Mapping[str, KernelMap]

    name = "kernels"
    stored: ClassVar[Mapping[str, Entry]] = {
        "kernels": Attribute("maps", DictEntry(KERNEL_MAP_ENTRY))
    }

    @classmethod
    def find_requesting_option(cls, model: Model) -> str | None:
        return KERNEL if get_kernel_terms(model) else None

    @classmethod
    def fit(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        """Fit the projections, which fixes the number of columns, and then their scaling."""
        scalings = dict(zip(model.blocks, get_scalings(model), strict=True))
        weights = blocks.context.weights
        inputs = _get_inputs(blocks)
        maps = {}
        for name, term in get_kernel_terms(model).items():
            scale, _ = scalings[name]
            _check_units(name, term.kernel, inputs[name])
            with _report_undefined_distance(name, blocks):
                maps[name] = KernelMap.fit(inputs[name], weights, term, scale, model.options.seed)

        def fit_scaling(name: str, out: Array) -> None:
            _, block_scale = scalings[name]
            maps[name] = maps[name].fit_scaling(inputs[name], out, blocks.context, block_scale)

        preprocessed = _build_columns(blocks, inputs, maps, fit_scaling)
        return cls(maps), preprocessed

    def transform(self, blocks: Blocks) -> Blocks:
        if not self.maps:
            return blocks
        inputs = _get_inputs(blocks)

        def write_columns(name: str, out: Array) -> None:
            self.maps[name].transform(inputs[name], out, blocks.context)

        return _build_columns(blocks, inputs, self.maps, write_columns)

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        for name, term in list(get_kernel_terms(model).items())[:_MAX_DESCRIBED]:
            description = _describe_map(self.maps[name], term.get_option("rank") is not None)
            yield "Kernels", f"{shorten(name, 30)}: {description}"
        if len(self.maps) > _MAX_DESCRIBED:
            yield "Kernels", f"{len(self.maps) - _MAX_DESCRIBED:,} more"

    def get_notes(self, model: Model) -> Iterator[str]:
        """Explain a kernel block's tables, and flag indefinite kernels and scaled distances."""
        yield (
            "A kernel block has no weights, and its explained variance is that of its kernel. Its "
            "loadings are linear correlations, which miss nonlinear relations."
        )
        indefinite = [
            name
            for name, kernel_map in self.maps.items()
            if kernel_map.negative_proportion > _NEGATIVE_PROPORTION_TOL
        ]
        if indefinite:
            yield (
                f"The distances or similarities of {join_labels(indefinite)} are not Euclidean. "
                "The kernel's negative eigenvalues were dropped, as in principal coordinates "
                "analysis."
            )
        scalings = dict(zip(model.blocks, get_scalings(model), strict=True))
        if scaled := [name for name in find_uncentred_metrics(model) if scalings[name][0]]:
            yield (
                f"The distances of {join_labels(scaled)} are between scaled variables. For the "
                "usual distances, between the unscaled values, write K(..., scale=false)."
            )

    def check(self, blocks: Blocks, model: Model) -> Sequence[str]:
        for name, stds in self.kernel_column_stds.items():
            if not stds.any():
                raise DataError(
                    f"the kernel of block {quote_label(name)} has no positive eigenvalue"
                    f"{format_adjustment_clause(blocks.context)}, so it has no component. If the "
                    "block holds distances, use kernel=distance; else leave it out."
                )
            if not MIN_STD < stds.max() < MAX_STD:
                raise DataError(
                    f"the kernel of block {quote_label(name)} has a standard deviation outside "
                    f"{MIN_STD:g} to {MAX_STD:g}. Change its unit, or use block_scale=inertia."
                )
        return ()

    def select_blocks(self, schema: Schema, blocks: Sequence[int]) -> Self:
        names = [schema.block_names[b] for b in blocks]
        return type(self)({name: self.maps[name] for name in names if name in self.maps})

    @property
    def kernel_column_stds(self) -> Mapping[str, Array]:
        return {name: kernel_map.stds for name, kernel_map in self.maps.items()}

    @property
    def blocks_storing_rows(self) -> Sequence[str]:
        return [name for name, kernel_map in self.maps.items() if kernel_map.landmarks.size]


@dataclass(frozen=True)
class UncentredInputs(Step):
    """Copies the blocks whose `metrics`, such as Bray-Curtis, need the values before centring."""

    metrics: Mapping[str, str]

    name = "amounts"
    stored: ClassVar[Mapping[str, Entry]] = {"metrics": DictEntry(TEXT)}

    @classmethod
    def find_requesting_option(cls, model: Model) -> str | None:
        return KERNEL if find_uncentred_metrics(model) else None

    @classmethod
    def fit(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        step = cls(find_uncentred_metrics(model))
        return step, step.transform(blocks)

    def transform(self, blocks: Blocks) -> Blocks:
        """Add the copies to the blocks' kernel inputs."""
        inputs = dict(blocks.kernel_inputs)
        for name, block_slice in zip(
            blocks.schema.block_names, blocks.schema.block_slices, strict=True
        ):
            if name not in self.metrics:
                continue
            inputs[name] = blocks.values[:, block_slice].copy()
            if self.metrics[name] in NON_NEGATIVE_METRICS:
                _check_non_negative(name, self.metrics[name], blocks, block_slice)
            if self.metrics[name] == "jensenshannon":  # undefined for a negative imputed value
                inputs[name] = inputs[name].clip(0)
        return replace(blocks, kernel_inputs=inputs)


def find_uncentred_metrics(model: Model) -> dict[str, str]:
    """Return the metric of each kernel block that needs its variables uncentred."""
    terms = get_kernel_terms(model)
    return {name: term.kernel for name, term in terms.items() if needs_uncentred_input(term.kernel)}


def _check_non_negative(name: str, metric: str, blocks: Blocks, block_slice: slice) -> None:
    """Refuse a block that has a negative observed value."""
    is_negative = blocks.values[:, block_slice] < 0
    if blocks.missing is not None:
        is_negative &= ~blocks.missing[:, block_slice]
    rows = np.flatnonzero(is_negative.any(axis=1))
    if len(rows):
        raise DataError(
            f"kernel={metric} is for non-negative data such as counts, and block "
            f"{quote_label(name)} has a negative value in the row "
            f"{join_labels(blocks.labels[rows])}. Pass the untransformed values, or choose another "
            "kernel."
        )


def _check_units(name: str, kernel: str, x: Array) -> None:
    """Refuse a kernel's input if the squared distances would overflow or underflow."""
    if needs_uncentred_input(kernel) or kernel in (*WHITENED_METRICS, "precomputed"):
        return
    max_abs = max(x.max(initial=0), -x.min(initial=0))
    exponent = 0.5 if kernel == "sqeuclidean" else 1.0  # its distances are squares already
    if max_abs and not MIN_SQUARABLE**exponent < max_abs < MAX_SQUARABLE**exponent:
        size = "large" if max_abs > 1 else "small"
        alternative = "" if kernel == "distance" else ", or use scale=true"
        raise DataError(
            f"block {quote_label(name)} has values of about {max_abs:.0e}, which are too {size} "
            f"for kernel={kernel}. Change its unit{alternative}."
        )


def _get_inputs(blocks: Blocks) -> dict[str, Array]:
    """Return each block's preprocessed variables, or its separate kernel input if it has one."""
    schema = blocks.schema
    block_slices = (
        schema.block_slices if blocks.varying is None else schema.get_subset_slices(blocks.varying)
    )
    named_slices = zip(schema.block_names, block_slices, strict=True)
    variables = {name: blocks.values[:, block] for name, block in named_slices}
    return variables | dict(blocks.kernel_inputs)


def _build_columns(
    blocks: Blocks,
    inputs: Mapping[str, Array],
    maps: Mapping[str, KernelMap],
    write_columns: Callable[[str, Array], None],
) -> Blocks:
    """Allocate the engine's columns. `write_columns(name, out)` writes those of a kernel block."""
    block_sizes = {name: x.shape[1] for name, x in inputs.items()}
    block_sizes |= {name: kernel_map.n_columns for name, kernel_map in maps.items()}
    check_dense_memory(len(blocks), block_sizes)
    columns = np.empty((len(blocks), sum(block_sizes.values())))
    for name, block_slice in zip(block_sizes, make_slices(block_sizes.values()), strict=True):
        if name in maps:
            with _report_undefined_distance(name, blocks):
                write_columns(name, columns[:, block_slice])
        else:
            columns[:, block_slice] = inputs[name]
    return replace(blocks, engine_columns=InMemoryStore(columns), kernel_inputs={})


@contextmanager
def _report_undefined_distance(name: str, blocks: Blocks) -> Iterator[None]:
    """Convert an `UndefinedDistanceError` to a DataError that names the block and the row."""
    try:
        yield
    except UndefinedDistanceError as error:
        raise DataError(
            f"the kernel of block {quote_label(name)} is undefined for the row "
            f"{quote_label(blocks.labels[error.row])}, as many metrics are for a zero or constant "
            "row, or for one that is too large to square. Leave the row out, or choose another "
            "kernel."
        ) from None


def _describe_map(kernel_map: KernelMap, has_rank: bool) -> str:
    """Return the summary's description of one kernel. `has_rank` is whether `rank` was set."""
    gamma = f" with gamma={kernel_map.gamma:.4g}" if kernel_map.gamma else ""
    phrases = [kernel_map.kernel + gamma, pluralize(kernel_map.n_columns, "dimension")]
    if has_rank:
        retained = f"retaining {kernel_map.retained_proportion:.1%} of the kernel"
        if kernel_map.is_sampled:
            retained += f" among {len(kernel_map.landmark_rows):,} landmark rows"
        phrases.append(retained)
    if kernel_map.negative_proportion:
        phrases.append(f"a negative part of {kernel_map.negative_proportion:.1%} dropped")
    return ", ".join(phrases)
