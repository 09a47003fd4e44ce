"""Columns that are not what they were taken for."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rcpca._text import listing, show
from rcpca.model.screening.evidence import Prepared, Raw, column_of, leave_out
from rcpca.preprocess.scaling import once_adjusted
from rcpca.preprocess.similarity import takes_amounts
from rcpca.spec.model import kernels_of
from rcpca.spec.values import quote

# A column of zeros adds nothing to these, although they take the values uncentred.
_BLIND_TO_ZEROS = ("braycurtis", "canberra", "cosine", "dice", "jaccard", "jensenshannon")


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
                twins = [
                    v for v, twin in zip(categories, folded.duplicated(False), strict=True) if twin
                ]
                yield (
                    f"In block {show(name)}, column {show(encoding.columns[j])}, the levels "
                    f"{listing(twins)} differ only in case, and were kept apart. Write them alike "
                    "if they mean the same."
                )
                return
