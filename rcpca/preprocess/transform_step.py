"""The first step of a pipeline: it runs each block's chain of transforms, such as log(cpm(X))."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, Mask
from rcpca._stored import (
    FLOAT,
    TEXT,
    ArrayEntry,
    Attribute,
    ConvertedEntry,
    DictEntry,
    Entry,
    ListEntry,
    ObjectEntry,
    Sizes,
)
from rcpca._text import join_labels, pluralize, quote_label
from rcpca.data.backends.arrays import compress_columns
from rcpca.data.blocks import Blocks
from rcpca.data.encoding import REFIT_ADVICE
from rcpca.data.limits import check_filtered_sizes
from rcpca.data.rows import normalize_weights
from rcpca.data.schema import Encoding, Schema
from rcpca.errors import DataError
from rcpca.preprocess.step import Step
from rcpca.preprocess.transform_base import Transform, TransformDomainError
from rcpca.preprocess.transforms import TRANSFORM_TYPES
from rcpca.spec.model import Model, get_terms, get_transforms
from rcpca.spec.options import Setting
from rcpca.spec.transforms import DETECTION_LIMITS, TransformCall
from rcpca.spec.values import quote_name

# The summary describes at most this many distinct chains of transforms.
_MAX_DESCRIBED = 6

# If the filters keep less than this proportion of an array, it is copied to release the rest.
_MIN_VIEW_PROPORTION = 0.25


@dataclass(frozen=True)
class LabelledBlock:
    """One block's values, which may be overwritten, with the labels that error messages need.

    `is_absent` masks the rows that were entirely missing before any transform. They stay missing.
    It is None if the data has no missing values.
    """

    values: Any
    name: str
    rows: pd.Index
    columns: pd.Index
    is_absent: Mask | None = None


@dataclass(frozen=True)
class TransformChain:
    """One block's fitted transforms, from the innermost call outwards."""

    transforms: Sequence[Transform]

    @classmethod
    def fit(
        cls,
        block: LabelledBlock,
        weights: Array | None,
        calls: Sequence[TransformCall],
        reference: Self | None = None,
        in_fold: bool = False,
    ) -> tuple[Self, LabelledBlock]:
        """Return the fitted chain and the transformed block.

        A resample or a fold reuses some transforms of the `reference` chain of the full data.
        """
        if weights is None:
            weights = np.ones(len(block.rows))
        if block.is_absent is not None:
            weights = weights * ~block.is_absent
        sample_weight = normalize_weights(weights, len(weights))
        transforms = []
        for k, call in enumerate(calls):
            with _report_domain_error(block, calls[:k]):
                if reference is not None and reference.transforms[k].is_reused(in_fold):
                    transform = reference.transforms[k]
                else:
                    transform = TRANSFORM_TYPES[call.name].fit(
                        block.values, sample_weight, call, block.columns
                    )
                block = _apply_transform(transform, block)
            transforms.append(transform)
        return cls(transforms), block

    def transform(self, block: LabelledBlock) -> LabelledBlock:
        """Transform any rows of the block, ignoring the values of columns that are not required."""
        if isinstance(block.values, np.ndarray):
            is_required = self.find_required_columns(len(block.columns))
            if not is_required.all():
                block.values[:, ~is_required] = np.nan
        calls = [transform.call for transform in self.transforms]
        for k, transform in enumerate(self.transforms):
            with _report_domain_error(block, calls[:k], REFIT_ADVICE):
                block = _apply_transform(transform, block)
        return block

    def find_censored_cells(self, block: LabelledBlock) -> Mask:
        """Return a mask of the output cells that `censored` imputes. `block` may be overwritten."""
        is_censored = np.zeros(block.values.shape, dtype=bool)
        for transform in self.transforms:
            was_missing = np.isnan(block.values)
            block = _apply_transform(transform, block)
            if transform.support is not None:
                is_censored = is_censored[:, transform.support]
            elif transform.call.name == "censored":
                is_censored |= was_missing & ~np.isnan(block.values)
        return is_censored

    def transform_encoding(self, encoding: Encoding) -> Encoding:
        """Return the encoding of the columns that pass the filters."""
        positions = self._find_output_columns(len(encoding.columns))
        if len(positions) == len(encoding.columns):
            return encoding
        return encoding.select_columns(positions)

    def find_required_columns(self, n_columns: int) -> Mask:
        """Return a mask of the input columns that the output depends on.

        Those are the columns that pass the filters, and all that a row-wise transform reads.
        """
        is_required = np.ones(len(self._find_output_columns(n_columns)), dtype=bool)
        for transform in reversed(self.transforms):
            support = transform.support
            if support is not None:
                is_required_input = np.zeros(len(support), dtype=bool)
                is_required_input[support] = is_required
                is_required = is_required_input
            elif transform.reads_whole_rows:
                is_required[:] = True
        return is_required

    @property
    def reads_whole_rows(self) -> bool:
        """Whether the result for a variable depends on the other variables."""
        return any(transform.reads_whole_rows for transform in self.transforms)

    @property
    def creates_missing_values(self) -> bool:
        """Whether the chain can turn an observed value into a missing one."""
        return any(transform.call.name == "missing" for transform in self.transforms)

    def _find_output_columns(self, n_columns: int) -> Indices:
        """Return the positions, among the input columns, of those that pass the filters."""
        positions = np.arange(n_columns)
        for transform in self.transforms:
            if transform.support is not None:
                positions = positions[transform.support]
        return positions


def _restore_transform(call: TransformCall, parameters: Array) -> Transform:
    return TRANSFORM_TYPES[call.name](call, parameters)


class _ArgumentEntry(Entry):
    """The value of a transform's argument, which is a word or a number."""

    def write(self, value: Any) -> Any:
        return value if isinstance(value, str) else FLOAT.write(float(value))

    def read(self, stored: Any, sizes: Sizes) -> Any:
        return stored if stored in DETECTION_LIMITS else FLOAT.read(stored, sizes)


def _encode_arguments(settings: Sequence[Setting]) -> dict[str, Any]:
    return {setting.name: setting.value for setting in settings}


def _decode_arguments(values: Mapping[str, Any]) -> tuple[Setting, ...]:
    return tuple(Setting(name, value) for name, value in values.items())


_CALL_ENTRY = ObjectEntry(
    TransformCall,
    {
        "name": TEXT,
        "settings": ConvertedEntry(
            DictEntry(_ArgumentEntry()), _encode_arguments, _decode_arguments
        ),
    },
)
_TRANSFORM_ENTRY = ObjectEntry(
    _restore_transform, {"call": _CALL_ENTRY, "learnt": Attribute("parameters", ArrayEntry(None))}
)
_CHAIN_ENTRY = ObjectEntry(TransformChain, {"transforms": ListEntry(_TRANSFORM_ENTRY)})


@dataclass(frozen=True)
class TransformStep(Step):
    """Applies a chain of transforms to each block that has one."""

    chains: Mapping[str, TransformChain]

    name = "transforms"
    stored: ClassVar[Mapping[str, Entry]] = {"chains": DictEntry(_CHAIN_ENTRY)}
    can_stream = True

    @classmethod
    def find_requesting_option(cls, model: Model) -> str | None:
        return "a transform" if any(term.calls for term in get_terms(model)) else None

    @classmethod
    def fit(
        cls,
        blocks: Blocks,
        model: Model,
        references: Mapping[str, TransformChain] | None = None,
        in_fold: bool = False,
    ) -> tuple[Self, Blocks]:
        """Fit the chains. For a resample or a fold, `references` are those of the full data."""
        calls = get_transforms(model)
        for name in calls:
            _check_categories(name, blocks.schema.encodings[name], calls[name])
        chains = {}

        def fit_block(block: LabelledBlock) -> LabelledBlock:
            name = block.name
            reference = None if references is None else references.get(name)
            if reference is not None and in_fold and name == model.response:
                chains[name] = reference
                return reference.transform(block)
            weights = blocks.context.weights
            chains[name], block = TransformChain.fit(
                block, weights, calls[name], reference, in_fold
            )
            return block

        if blocks.source is None:
            values = _transform_in_place(blocks, list(calls), fit_block)
            step = cls(chains)
            if references is None:
                step._check_memory(blocks, model)
            return step, step._replace_values(blocks, values)
        for name in calls:
            # A lazy block gives no rows here. The transforms that it allows have nothing to fit.
            values = blocks.source.copy_block(name)
            rows = blocks.labels[: values.shape[0]]
            fit_block(
                LabelledBlock(values, name, rows, blocks.schema.encodings[name].variable_labels)
            )
        step = cls(chains)
        if references is None:
            step._check_memory(blocks, model)
        return step, step.transform(blocks)

    def _check_memory(self, blocks: Blocks, model: Model) -> None:
        """Raise a DataError if the variables that pass any filters are too many to fit."""
        if any(t.support is not None for chain in self.chains.values() for t in chain.transforms):
            arrays = [] if blocks.source is None else blocks.source.arrays
            check_filtered_sizes(self.transform_schema(blocks.schema), len(blocks), arrays, model)

    def refit(self, blocks: Blocks, model: Model) -> tuple[Step, Blocks]:
        """Refit the transforms, but keep the variables that the filters selected."""
        return self.fit(blocks, model, references=self.chains)

    def fit_fold(self, blocks: Blocks, model: Model) -> tuple[Step, Blocks]:
        """Refit all chains but the response's, since every fold must predict the same target."""
        return self.fit(blocks, model, references=self.chains, in_fold=True)

    def transform(self, blocks: Blocks) -> Blocks:
        """Transform values in memory at once, and blocks in their source when they are read."""
        if blocks.source is None:
            values = _transform_in_place(
                blocks, list(self.chains), lambda block: self.chains[block.name].transform(block)
            )
            return self._replace_values(blocks, values)
        functions = {
            name: partial(_transform_rows, chain, name, blocks.schema.encodings[name].columns)
            for name, chain in self.chains.items()
        }
        schema = self.transform_schema(blocks.schema)
        source = blocks.source.map_rows(functions, blocks.labels, schema)
        return replace(blocks, schema=schema, source=source)

    def transform_schema(self, schema: Schema) -> Schema:
        encodings = {
            name: chain.transform_encoding(schema.encodings[name])
            for name, chain in self.chains.items()
        }
        if all(encoding is schema.encodings[name] for name, encoding in encodings.items()):
            return schema
        return replace(schema, encodings=schema.encodings | encodings)

    def select_blocks(self, schema: Schema, blocks: Sequence[int]) -> Self:
        names = [schema.block_names[b] for b in blocks]
        return type(self)({name: self.chains[name] for name in names if name in self.chains})

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        """Yield one phrase for each group of blocks whose chains have the same description."""
        blocks_by_description: dict[str, list[str]] = {}
        for name, term in zip(model.blocks, get_terms(model), strict=True):
            if term.calls:
                description = _describe_calls(term.calls, self.chains.get(name))
                blocks_by_description.setdefault(description, []).append(name)
        groups = list(blocks_by_description.items())
        for description, names in groups[:_MAX_DESCRIBED]:
            yield "Transforms", f"{join_labels(names)} by {description}"
        if n_omitted := sum(len(names) for _, names in groups[_MAX_DESCRIBED:]):
            yield "Transforms", f"{pluralize(n_omitted, 'more block')} by other transforms"

    def check(self, blocks: Blocks, model: Model) -> Iterator[str]:
        for name, chain in self.chains.items():
            for transform in chain.transforms:
                if transform.warning is not None:
                    yield f"Block {quote_label(name)} {transform.warning}"

    def get_notes(self, model: Model) -> Iterator[str]:
        row_wise = [name for name, chain in self.chains.items() if chain.reads_whole_rows]
        if row_wise and model.options.na not in ("error", "drop"):
            yield (
                f"The transforms of {join_labels(row_wise)} use each row's observed cells, and "
                "missing values are imputed afterwards. So a missing value in a large variable "
                "changes the rest of its row."
            )
        if model.response is not None and self.chains:
            yield (
                "Coefficients are those of the transformed variables, and a transformed response "
                "is predicted on its transformed scale."
            )

    @property
    def depends_on_rows(self) -> bool:
        """Whether a fit to other rows could differ, as with top(X) but not with log(X)."""
        chains = self.chains.values()
        return any(transform.depends_on_rows for chain in chains for transform in chain.transforms)

    def find_required_columns(self, schema: Schema) -> dict[str, Mask]:
        """Return a mask of the columns that new rows must have, for blocks that need only some."""
        masks = {}
        for name, chain in self.chains.items():
            is_required = chain.find_required_columns(len(schema.encodings[name].columns))
            if not is_required.all():
                masks[name] = is_required
        return masks

    def find_censored_cells(self, raw: Blocks, name: str) -> Mask:
        """Return a mask of the cells that `censored` imputes in a block's numeric variables."""
        encoding = raw.schema.encodings[name]
        is_numeric = ~encoding.is_indicator
        values = raw.values[:, raw.schema.block_slices[raw.schema.block_names.index(name)]]
        is_absent = np.asarray(np.isnan(values).all(axis=1))
        columns = encoding.variable_labels[is_numeric]
        block = LabelledBlock(values[:, is_numeric], name, raw.labels, columns, is_absent)
        return self.chains[name].find_censored_cells(block)

    def _replace_values(self, blocks: Blocks, values: Array) -> Blocks:
        """Return the blocks with transformed values, and the schema and missing mask to match."""
        creates_missing = any(chain.creates_missing_values for chain in self.chains.values())
        missing = np.isnan(values) if blocks.missing is not None or creates_missing else None
        schema = self.transform_schema(blocks.schema)
        return replace(blocks, values=values, schema=schema, missing=missing)


def _transform_in_place(
    blocks: Blocks, names: Sequence[str], transform: Callable[[LabelledBlock], LabelledBlock]
) -> Array:
    """Apply `transform` to the named blocks within `blocks.values`, and return the values."""
    x = blocks.values
    schema = blocks.schema
    is_retained = np.ones(x.shape[1], dtype=bool)
    for name, block_slice in zip(schema.block_names, schema.block_slices, strict=True):
        if name not in names:
            continue
        values = x[:, block_slice]
        columns = schema.encodings[name].variable_labels
        is_numeric = ~schema.encodings[name].is_indicator
        is_absent = None
        if blocks.missing is not None:
            is_absent = np.asarray(blocks.missing[:, block_slice].all(axis=1))
        if is_numeric.all():
            # The transforms write to x, and a filter moves its columns to the block's left end.
            block = LabelledBlock(values, name, blocks.labels, columns, is_absent)
            n_retained = transform(block).values.shape[1]
            is_retained[block_slice.start + n_retained : block_slice.stop] = False
        else:
            block = LabelledBlock(
                values[:, is_numeric], name, blocks.labels, columns[is_numeric], is_absent
            )
            values[:, is_numeric] = transform(block).values
    if is_retained.all():
        return x
    view: Array = compress_columns(x, is_retained)
    return view.copy("K") if view.size < _MIN_VIEW_PROPORTION * x.size else view


def _transform_rows(
    chain: TransformChain, name: str, columns: pd.Index, values: Any, rows: pd.Index
) -> Any:
    """Apply a chain to some rows of a block that stays in its source."""
    return chain.transform(LabelledBlock(values, name, rows, columns)).values


def _apply_transform(transform: Transform, block: LabelledBlock) -> LabelledBlock:
    """Transform a block's values, keep its absent rows missing, and update its column labels."""
    values = transform.transform(block.values)
    if block.is_absent is not None:
        values[block.is_absent] = np.nan
    columns = block.columns if transform.support is None else block.columns[transform.support]
    return replace(block, values=values, columns=columns)


def _check_categories(name: str, encoding: Encoding, calls: Sequence[TransformCall]) -> None:
    """Refuse a block with categorical columns, unless all its transforms accept them."""
    numeric_calls = [call for call in calls if not TRANSFORM_TYPES[call.name].accepts_categories]
    if encoding.categories and numeric_calls:
        call = numeric_calls[0]
        columns = [str(encoding.columns[j]) for j in encoding.categories]
        example = call.format_call(f"{quote_name(name)} = * - {quote_name(columns[0])}")
        raise DataError(
            f"{call.name} takes numbers, and block {quote_label(name)} has categories in the "
            f"column {join_labels(columns)}. Leave those out, or make them a block of their own: "
            f"{example}."
        )


@contextmanager
def _report_domain_error(
    block: LabelledBlock, inner_calls: Sequence[TransformCall], suffix: str = ""
) -> Iterator[None]:
    """Convert a `TransformDomainError` to a DataError that names the block, column and row.

    `inner_calls` have already been applied, so the remedy shows them around the block's name.
    """
    try:
        yield
    except TransformDomainError as error:
        location = f"block {quote_label(block.name)}"
        if error.column is not None:
            location += f", column {quote_label(block.columns[error.column])}"
        if error.row is not None:
            location += f", row {quote_label(block.rows[error.row])}"
        if inner_calls:
            location = f"after {inner_calls[-1].name}, {location}"
        expression = quote_name(block.name)
        for call in inner_calls:
            expression = call.format_call(expression)
        remedy = re.sub(r"(?<=\()X\b", lambda _: expression, error.remedy)
        raise DataError(f"{location} {error.problem}. {remedy}{suffix}") from None


def _describe_calls(calls: Sequence[TransformCall], chain: TransformChain | None) -> str:
    """List a block's calls for the summary, with what they fitted if there is a `chain`."""
    if chain is None:
        return ", then ".join(map(str, calls))
    return ", then ".join(transform.describe() for transform in chain.transforms)
