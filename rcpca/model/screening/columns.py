"""Screening for columns of the wrong type, and for bookkeeping columns that are not measurements.

A bookkeeping column is recognised because it numbers the rows, in which case it is called a
counter, or because its name is unlike those of the rest of its block.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import compress

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca._text import escape_controls, join_labels, quote_label
from rcpca.data.schema import Schema
from rcpca.model.record import FitRecord
from rcpca.model.screening.counts import find_summary_columns
from rcpca.model.screening.inputs import (
    ColumnRef,
    PreprocessedInput,
    RawInput,
    ScreeningMessage,
    get_label,
    locate_column,
    suggest_exclusion,
)
from rcpca.preprocess.axis import find_jumps, is_irregular
from rcpca.preprocess.kernel_map import needs_uncentred_input
from rcpca.preprocess.scaling import format_adjustment_clause
from rcpca.spec.model import Model, get_kernel_terms
from rcpca.spec.values import quote_name

# A column of zeros does not change these kernels, although they take uncentred values.
_KERNELS_IGNORING_ZEROS = ("braycurtis", "canberra", "cosine", "dice", "jaccard", "jensenshannon")

# With more distinct values than this, an integer variable is unlikely to code categories.
_MAX_CODES = 10

# A name is atypical only if at least this many columns, and this proportion of them, are typical.
_MIN_TYPICAL_COLUMNS = 10
_MIN_TYPICAL_PROPORTION = 0.75

# In fewer rows, a column can be consecutive by chance. Twice as many are needed if it is shuffled.
_MIN_COUNTER_ROWS = 8

# If a block has more counters than this, they are measurements, such as ranks.
_MAX_COUNTERS = 3

# With more integer columns than this, the data are counts or ratings. Only a few columns at each
# end of each block are then tested as counters.
_MAX_COUNTER_CANDIDATES = 20
_N_END_CANDIDATES = 3

# The order of a counter and the smoothness of a spectrum are judged on this many rows.
_N_HEAD_ROWS = 200

# Adjacent wavelengths of a spectrum have at least this median correlation.
_MIN_SPECTRAL_CORRELATION = 0.98

_NUMBER = re.compile(r"\d+(?:[.,]\d+)?(?:e[+-]\d+)?")
# The name of a point of a spectrum, with 0 for its number: bare, as R writes it, or with a unit.
_SPECTRAL_TEMPLATE = re.compile(
    r"^x?0$|(?<![a-z])(?:nm|cm|[uµμ]m|wl|wn|nir|mir|wave[a-z]*)(?![a-z])", re.IGNORECASE
)
_DELETE_DIGITS = str.maketrans("", "", "0123456789")
_TAXON = re.compile(
    r"""\b[dkpcofgs]__ | D_\d__ | ^(?:bacteria|archaea|eukaryota|fungi)[;|]  # a lineage
    | ^(?:z?otu|asv)[\W_]*\d | ^[0-9a-f]{32}$ | ^[acgt]{30,}$  # a sequence, or its number or hash
    """,
    re.IGNORECASE | re.VERBOSE,
)
_UNCLASSIFIED_TAXON = re.compile(
    r"unassigned|unclassified|unidentified|unknown|unmapped|other|bacteria|archaea", re.IGNORECASE
)
_LABORATORY_TERM = re.compile(
    r"(?<![a-z])(?:qc|flag|plate|well|batch|run|operator)(?![a-z])", re.IGNORECASE
)


# Columns of the wrong type


def check_distance_matrices(raw: RawInput) -> Iterator[str]:
    """Warn of the first block that looks like a distance matrix, and is not declared as one."""
    for name, table in raw.tables.items():
        if name in raw.blocks.schema.matrix_encodings:
            continue
        if len(table.rows) != len(table.columns) or len(table.rows) <= 3:
            continue
        if not isinstance(table.values, pd.DataFrame | np.ndarray) or table.common_dtype is None:
            continue
        x = np.asarray(table.values)
        if x.dtype.kind in "iuf" and not x.diagonal().any() and np.allclose(x, x.T):
            yield (
                f"Block {quote_label(name)} looks like distances between the rows, and its columns "
                f"were treated as variables. If it is, write K({quote_name(name)}, "
                "kernel=distance)."
            )
            return


def check_category_case(raw: RawInput) -> Iterator[str]:
    """Warn of the first categorical column with levels that differ only in case."""
    for name, encoding in raw.blocks.schema.encodings.items():
        for j, categories in encoding.categories.items():
            folded = pd.Index([str(category).casefold() for category in categories])
            if folded.has_duplicates:
                variants = compress(categories, folded.duplicated(keep=False))
                yield (
                    f"In block {quote_label(name)}, column {quote_label(encoding.columns[j])}, the "
                    f"levels {join_labels(variants)} differ only in case, and were treated as "
                    "distinct. If they are one level, use one spelling."
                )
                return


def check_integer_codes(record: FitRecord) -> Iterator[ScreeningMessage]:
    """Note a numeric response or covariate whose values may be the codes of unordered classes."""
    training = record.require_training("screening")
    scaling = record.pipeline.scaling
    response = record.model.response
    candidates = {}
    if response is not None and training.values.size and record.schema.block_sizes[response] == 1:
        # The response is the first block. Undo its centring and scaling.
        candidates[response] = training.values[:, 0] / scaling.factors[0] + scaling.means[0]
    covariates = training.context.get_covariates(len(training))
    start = 0
    for name, encoding in record.schema.covariate_encodings.items():
        if encoding.n_variables == 1:
            candidates[name] = covariates[:, start]
        start += encoding.n_variables
    for name, values in candidates.items():
        if _is_integer_coded(values):
            yield ScreeningMessage(
                f"{quote_label(name)} has a few integer values, and was treated as numeric. If "
                "they are codes for classes or sites, write "
                f"factor({escape_controls(quote_name(name))}).",
                is_warning=False,
            )


def _is_integer_coded(values: Array) -> bool:
    """Return True if the distinct values are a few consecutive integers, starting at 0 or 1."""
    if abs(values[0] - round(values[0])) > 1e-9 or np.abs(values).max() > _MAX_CODES + 1:
        return False
    levels = np.unique(values.round(9))
    are_consecutive = levels[0] in (0, 1) and np.all(np.diff(levels) == 1)
    return bool(are_consecutive and 3 <= len(levels) <= min(_MAX_CODES, len(values) / 2))


def check_constant_kernel_columns(preprocessed: PreprocessedInput) -> Iterator[str]:
    """Warn of constant columns in a kernel block. Scaling reports those of other blocks."""
    blocks = preprocessed.blocks
    scaling = preprocessed.pipeline.scaling
    if not preprocessed.pipeline.has_kernels or scaling.varying.all():
        return
    schema = blocks.schema
    kernel_options = get_kernel_terms(preprocessed.model)
    kernels = [kernel_options[b].kernel if b in kernel_options else "" for b in schema.block_names]
    is_constant = ~scaling.varying & schema.expand_block_flags([bool(kernel) for kernel in kernels])
    if blocks.missing is not None:  # the imputation step reports the columns with no observed value
        is_constant &= ~blocks.missing.all(axis=0)

    # A constant affects only the kernels that take uncentred values.
    has_effect = is_constant & schema.expand_block_flags(
        [needs_uncentred_input(kernel) for kernel in kernels]
    )
    if not blocks.context.has_adjustment:
        uses_zeros = [kernel not in _KERNELS_IGNORING_ZEROS for kernel in kernels]
        has_effect &= schema.expand_block_flags(uses_zeros) | (scaling.means != 0)
    has_no_effect = is_constant & ~has_effect

    qualifier = (
        f",{format_adjustment_clause(blocks.context)}," if blocks.context.has_adjustment else ""
    )
    if has_effect.any():
        columns = [locate_column(schema, j) for j in np.flatnonzero(has_effect)]
        yield (
            f"Constant columns{qualifier} still enter a kernel's distances: "
            f"{schema.format_variables(has_effect)}. Unless they belong there, "
            f"{suggest_exclusion(columns, schema, preprocessed.model)}."
        )
    if has_no_effect.any():
        yield (
            f"Constant columns{qualifier} change no distance: "
            f"{schema.format_variables(has_no_effect)}."
        )


# Bookkeeping columns


def check_bookkeeping_columns(raw: RawInput) -> Iterator[str]:
    """Warn of the columns that number the rows, or whose names are atypical of their block."""
    schema = raw.blocks.schema
    counters = _find_counters(raw)
    for block in schema.block_names:
        if block == raw.model.response:
            continue
        typical_kind, positions = _find_atypical_names(raw, block)
        if positions:  # summary counts have a warning of their own
            summaries = find_summary_columns(raw, block)
            positions = [j for j in positions if j not in summaries]
        atypical = [ColumnRef(block, j) for j in positions]
        block_counters = [column for column in counters if column.block == block]
        yield from _report_bookkeeping(block_counters, atypical, typical_kind, schema, raw.model)


def check_streamed_counters(preprocessed: PreprocessedInput) -> Iterator[str]:
    """Warn of a streamed column that has exactly the standard deviation of 1, 2, ..., n.

    Only the moments of a streamed block are known without another pass over it.
    """
    source = preprocessed.blocks.source
    schema = preprocessed.blocks.schema
    n = len(preprocessed.blocks)
    if source is None or n < 2 * _MIN_COUNTER_ROWS:
        return
    counter_std = np.sqrt((n * n - 1) / 12)  # of the discrete uniform distribution
    for block, columns, moments in zip(
        schema.block_names, schema.block_slices, source.moments, strict=True
    ):
        if block == preprocessed.model.response:
            continue
        variables = np.flatnonzero(np.abs(moments.stds / counter_std - 1) < 1e-10)
        counters = [locate_column(schema, columns.start + j) for j in variables]
        yield from _report_bookkeeping(counters, [], "", schema, preprocessed.model)


def _report_bookkeeping(
    counters: list[ColumnRef],
    atypical: list[ColumnRef],
    typical_kind: str,
    schema: Schema,
    model: Model,
) -> Iterator[str]:
    """Yield the warning, if any, about one block's counters and atypically named columns.

    `typical_kind` says what the other columns look like, such as "wavelengths".
    """
    if counters:
        block_size = schema.block_sizes[counters[0].block]
        if len(counters) > min(_MAX_COUNTERS, (block_size - 1) / 2):
            counters = []
    clauses = []
    if atypical:
        verb = "is" if len(atypical) == 1 else "are"
        labels = join_labels((get_label(schema, column) for column in atypical), 10)
        clauses.append(
            f"{labels} {verb} named unlike the other columns, which look like {typical_kind}"
        )
    if counters:
        verb = "counts" if len(counters) == 1 else "count"
        labels = join_labels(get_label(schema, column) for column in counters)
        clauses.append(f"column {labels} {verb} the rows")
    if clauses:
        columns = [*atypical, *counters]
        yield (
            f"In block {quote_label(columns[0].block)}, {', and '.join(clauses)}. An identifier or "
            "other metadata among the variables can dominate a component, and makes "
            "cross-validation optimistic. If that is what it is, "
            f"{suggest_exclusion(columns, schema, model)}."
        )


def _find_atypical_names(raw: RawInput, block: str) -> tuple[str, list[int]]:
    """Return what most of a block's columns are, and the positions of the few named otherwise."""
    if raw.blocks.schema.block_sizes[block] <= _MIN_TYPICAL_COLUMNS:
        return "", []
    names = raw.column_names.get(block)
    if not names:
        return "", []
    # Usually all the names differ only in their digits, which is quick to see.
    stems = set("\n".join(names).translate(_DELETE_DIGITS).split("\n"))
    if len(stems) == 1:
        return "", []
    if positions := _find_non_taxa(names):
        return "taxa", positions
    typical_kind, positions = _find_unnumbered_names(raw, block)
    if positions:
        return typical_kind, positions
    return "measurements", _find_laboratory_flags(raw, block)


def _is_small_minority(n_atypical: int, n_columns: int) -> bool:
    n_typical = n_columns - n_atypical
    return n_typical >= max(_MIN_TYPICAL_COLUMNS, _MIN_TYPICAL_PROPORTION * n_columns)


def _find_non_taxa(names: dict[str, int]) -> list[int]:
    """If most of the names are taxa, return the positions of the others."""
    sampled_names = list(names)[:: len(names) // 3 + 1]
    if not any(map(_TAXON.search, sampled_names)):
        return []
    others = [
        j
        for name, j in names.items()
        if not (_TAXON.search(name) or _UNCLASSIFIED_TAXON.match(name))
    ]
    return others if _is_small_minority(len(others), len(names)) else []


def _find_unnumbered_names(raw: RawInput, block: str) -> tuple[str, list[int]]:
    """If most of a block's names are numbered, return what they are, and the others' positions.

    Such names differ only in a number, which is monotonic. They are called wavelengths if they are
    like X900, X902 or 900 nm, 902 nm. Others, such as gene identifiers, are shown by an example.
    """
    names = raw.column_names[block]
    templates = {name: _NUMBER.sub("0", name) for name in names}
    frequency = Counter(templates.values())
    modal_template = max(frequency, key=frequency.__getitem__)
    if len(frequency) == 1 or "0" not in modal_template:
        return "", []
    others = [j for name, j in names.items() if frequency[templates[name]] < _MIN_TYPICAL_COLUMNS]
    if not others or not _is_small_minority(len(others), len(names)):
        return "", []
    axis_names = [name for name in names if templates[name] == modal_template]
    axis = np.array([float(_NUMBER.findall(name)[-1].replace(",", ".")) for name in axis_names])
    steps = np.diff(axis)
    if not ((steps > 0).all() or (steps < 0).all()):
        return "", []
    could_be_numbering = axis.min() < 100 and np.median(np.abs(steps)) == 1  # gene1, gene2, ...
    if could_be_numbering and not _is_spectrum(raw, block, [names[name] for name in axis_names]):
        return "", []
    if _SPECTRAL_TEMPLATE.search(modal_template) and not is_irregular(find_jumps(axis)):
        return "wavelengths", others
    return quote_label(axis_names[0]), others


def _is_spectrum(raw: RawInput, block: str, positions: list[int]) -> bool:
    """Return True if each of the first few of these columns is highly correlated with the next."""
    if raw.blocks.source is not None:
        return False
    columns = [ColumnRef(block, j) for j in positions[:_MIN_TYPICAL_COLUMNS]]
    x = np.column_stack([raw.get_values(column)[:_N_HEAD_ROWS, 0] for column in columns])
    adjacent_correlations = np.diagonal(np.corrcoef(x.T), 1)
    return bool(np.median(adjacent_correlations) > _MIN_SPECTRAL_CORRELATION)


def _find_laboratory_flags(raw: RawInput, block: str) -> list[int]:
    """If a block is mostly numeric, return its categorical columns with names such as "QC"."""
    names = raw.column_names[block]
    categories = raw.blocks.schema.encodings[block].categories
    if not categories or not _is_small_minority(len(categories), len(names)):
        return []
    return [j for name, j in names.items() if j in categories and _LABORATORY_TERM.search(name)]


def _find_counters(raw: RawInput) -> list[ColumnRef]:
    """Return the columns that number the rows, or that number equal-sized sets of replicates."""
    blocks = raw.blocks
    sample = raw.sample
    n = len(blocks)
    if n < _MIN_COUNTER_ROWS:
        return []
    is_fractional = np.abs(sample[1] - np.rint(sample[1])) > 0  # judged on one row
    if is_fractional.all():
        return []
    ranges = np.fmax.reduce(sample) - np.fmin.reduce(sample)
    has_counter_range = (ranges >= _MIN_COUNTER_ROWS - 3) & (ranges < 2 * n)
    candidates = np.flatnonzero(~is_fractional & has_counter_range)
    if len(candidates) > _MAX_COUNTER_CANDIDATES:
        block_ends = [columns.stop for columns in blocks.schema.block_slices]
        block_indices = np.searchsorted(block_ends, candidates, "right")
        # A candidate is interior if the k-th before it and the k-th after it are in one block.
        k = _N_END_CANDIDATES
        is_interior = block_indices[: -2 * k] == block_indices[2 * k :]
        candidates = np.delete(candidates, k + np.flatnonzero(is_interior))
    is_counter = _is_ordered_counter(blocks.values[:_N_HEAD_ROWS, candidates])
    could_be_shuffled = ranges[candidates] > n / 4
    if n >= 2 * _MIN_COUNTER_ROWS and could_be_shuffled.any():
        ordered = np.sort(blocks.values[:, candidates[could_be_shuffled]], axis=0)
        is_counter[could_be_shuffled] |= (ordered[1:] - ordered[:-1] == 1).all(axis=0)
    return [locate_column(blocks.schema, j) for j in candidates[is_counter]]


def _is_ordered_counter(x: Array) -> Mask:
    """Return which columns go 1, 2, 3, ... or 1, 1, 2, 2, ..., with few skips or restarts."""
    steps = x[1:] - x[:-1]
    # Unit steps up and down cancel, so only those in one direction count.
    n_unit_steps = np.abs(np.where(np.abs(steps) == 1, steps, 0).sum(axis=0))
    n_changes = (steps != 0).sum(axis=0)
    is_counter = (n_unit_steps >= _MIN_COUNTER_ROWS - 1) & (n_unit_steps >= 0.75 * n_changes)
    # A measurement by which the rows are sorted has runs of unequal lengths.
    for j in np.flatnonzero(is_counter):
        run_lengths = np.diff(np.flatnonzero(steps[:, j]))
        is_counter[j] = np.bincount(run_lengths).max() >= 0.9 * len(run_lengths)
    return np.asarray(is_counter)
