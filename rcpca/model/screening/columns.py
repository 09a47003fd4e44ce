"""Columns that are not what they were taken for."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca._text import listing, printable, show
from rcpca.model.record import FitRecord
from rcpca.model.screening.evidence import PROBE, Finding, Prepared, Raw, column_of, leave_out
from rcpca.preprocess.scaling import once_adjusted
from rcpca.preprocess.similarity import takes_amounts
from rcpca.spec.model import kernels_of, terms_of
from rcpca.spec.values import quote

# A column of zeros adds nothing to these, although they take the values uncentred.
_BLIND_TO_ZEROS = ("braycurtis", "canberra", "cosine", "dice", "jaccard", "jensenshannon")

# An instrument's intensities start above this, and counts do not. A few such columns may be money.
_LEAST_INTENSITY, _FEW_COLUMNS = 1000, 15

_MOST_CODES = 10


def constant_in_a_kernel(prepared: Prepared) -> Iterator[str]:
    """Warn of constant columns in a block K(...). Scaling names those of any other block."""
    blocks, scaling = prepared.blocks, prepared.pipeline.scaling
    if not prepared.pipeline.stand_ins or scaling.varying.all():
        return
    schema, kernels = blocks.schema, kernels_of(prepared.model)
    metrics = [kernels[name].kernel if name in kernels else "" for name in schema.names]
    constant = ~scaling.varying & schema.by_variable([bool(metric) for metric in metrics])
    if blocks.gaps is not None:  # the imputation names those that have no value
        constant &= ~blocks.gaps.all(axis=0)
    counted = constant & schema.by_variable([takes_amounts(metric) for metric in metrics])
    if not blocks.context.adjusts:
        sees_zeros = schema.by_variable([metric not in _BLIND_TO_ZEROS for metric in metrics])
        counted &= sees_zeros | (scaling.means != 0)
    adjusted = f",{once_adjusted(blocks.context)}," if blocks.context.adjusts else ""
    if counted.any():
        columns = [column_of(schema, j) for j in np.flatnonzero(counted)]
        yield (
            f"Constant columns{adjusted} still enter a kernel's distances: "
            f"{schema.listing(counted)}. Unless they belong there, "
            f"{leave_out(columns, schema, prepared.model)}."
        )
    if (idle := constant & ~counted).any():
        yield f"Constant columns{adjusted} change no distance: {schema.listing(idle)}."


def distances_as_variables(raw: Raw) -> Iterator[str]:
    """Warn of a block that looks like distances between its rows, unless it is given as such."""
    for name, table in raw.tables.items():
        if name in raw.blocks.schema.matrices or not 3 < len(table.rows) == len(table.columns):
            continue
        if not isinstance(table.values, pd.DataFrame | np.ndarray) or table.only_dtype is None:
            continue
        x = np.asarray(table.values)
        if x.dtype.kind in "iuf" and not x.diagonal().any() and np.allclose(x, x.T):
            yield (
                f"Block {show(name)} looks like distances between the rows, and its columns were "
                f"taken as variables. If it is, write K({quote(name)}, kernel=distance)."
            )
            return


def look_alike_categories(raw: Raw) -> Iterator[str]:
    """Warn of the first column whose levels differ only in case."""
    for name, encoding in raw.blocks.schema.encodings.items():
        for j, categories in encoding.categories.items():
            folded = pd.Index([str(category).casefold() for category in categories])
            if folded.has_duplicates:
                twins = compress(categories, folded.duplicated(keep=False))
                yield (
                    f"In block {show(name)}, column {show(encoding.columns[j])}, the levels "
                    f"{listing(twins)} differ only in case, and were kept apart. Write them alike "
                    "if they mean the same."
                )
                return


def zeros_for_gaps(raw: Raw) -> Iterator[str]:
    """Warn of zeros far below all other values, in a block that the spec takes as it is."""
    schema = raw.blocks.schema
    for name, term, place in zip(schema.names, terms_of(raw.model), schema.places, strict=True):
        x = raw.probe[:, place]
        if term.calls or x.shape[1] < _FEW_COLUMNS or not (x[:, :500] == 0).any():
            continue
        others = x[(x != 0) & ~np.isnan(x)]
        if len(others) < 4 * PROBE or np.mean(x == 0) < 0.02:
            continue
        are_logarithms = others.min() > others.max() / 3 and len(np.unique(others[:99])) > 30
        if others.min() >= _LEAST_INTENSITY or are_logarithms:
            gaps = f"missing({printable(quote(name))}, value=0)"
            yield (
                f"Block {show(name)} has zeros far below all its other values, and they were taken "
                f"as measured. If 0 means too little to detect, write censored({gaps}); if it "
                f"means not measured, {gaps} with na=model."
            )


def codes_as_quantities(record: FitRecord) -> Iterator[Finding]:
    """Note a response or a covariate that numbers a few levels, which may have no order."""
    training, scaling = record.training_for("screening"), record.pipeline.scaling
    suspects = {}
    response = record.model.response
    if response is not None and training.values.size and record.schema.widths[response] == 1:
        suspects[response] = training.values[:, 0] / scaling.factors[0] + scaling.means[0]
    start, covariates = 0, training.context.covariates_of(len(training))
    for name, encoding in record.schema.covariates.items():
        if encoding.width == 1:
            suspects[name] = covariates[:, start]
        start += encoding.width
    for name, values in suspects.items():
        if _are_codes(values):
            yield Finding(
                f"{show(name)} holds a few whole numbers, and was taken as a quantity. If they are "
                f"codes for classes or sites, write factor({printable(quote(name))}).",
                warns=False,
            )


def _are_codes(values: Array) -> bool:
    if abs(values[0] - round(values[0])) > 1e-9:
        return False
    levels = np.unique(values.round(9))
    is_numbering = levels[0] in (0, 1) and np.all(np.diff(levels) == 1)
    return bool(is_numbering and 3 <= len(levels) <= min(_MOST_CODES, len(values) / 2))
