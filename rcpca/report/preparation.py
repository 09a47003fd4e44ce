"""What a fit's summary says of how the data was prepared."""

from collections.abc import Iterator

import numpy as np

from rcpca._text import count, listing, shorten, show, text_of
from rcpca.model.record import FitRecord
from rcpca.preprocess.kernels import Kernel
from rcpca.report.document import TextTable, percent
from rcpca.spec.model import scalings_of
from rcpca.spec.values import names_in

_BLOCK_SCALES = {"inertia": "total variance 1", "lambda1": "a largest eigenvalue of 1"}
_MOST_KERNELS = 6
_MOST_GROUPS = 12

# A negative part above this share of a kernel's eigenvalues gets a note.
_NEGATIVE = 0.005


def preparation_facts(record: FitRecord) -> Iterator[tuple[str, str]]:
    """Yield the lines on the scaling, the rows and the kernels."""
    yield "Preprocessing", ", ".join(_scaling(record))
    if about_rows := list(_rows(record)):
        yield "Rows", "; ".join(about_rows)
    kernels = [
        f"{shorten(record.model.blocks[b], 30)}: {_kernel(kernel, len(record.rows))}"
        for b, kernel in record.recipe.kernels.items()
    ]
    if len(kernels) > _MOST_KERNELS:
        kernels[_MOST_KERNELS:] = [f"{len(kernels) - _MOST_KERNELS:,} more"]
    if kernels:
        yield "Kernels", "; ".join(kernels)


def preparation_notes(record: FitRecord) -> Iterator[str]:
    """Yield what a reader must know of the kernels and of the adjustment."""
    names, kernels = record.model.blocks, record.recipe.kernels
    if kernels:
        yield (
            "A kernel block has no weights, and its explained variance is that of its kernel. Its "
            "loadings are plain correlations, which miss what is not linear."
        )
    if negative := [names[b] for b, kernel in kernels.items() if kernel.negative > _NEGATIVE]:
        yield (
            f"No points in space have just the distances or similarities of {listing(negative)}. "
            "The negative part of the kernel was dropped, as in principal coordinates analysis."
        )
    metrics = [b for b, k in kernels.items() if not (k.kind.takes_prepared or k.kind.is_given)]
    if scaled := [names[b] for b in metrics if kernels[b].kind.scale]:
        yield (
            f"The distances of {listing(scaled)} are between scaled variables. For the usual ones, "
            "between the values as they came, write K(..., scale=false)."
        )
    if (adjustment := record.recipe.adjustment) is not None:
        yield "Variances and correlations are of what the groups or covariates leave."
        if len(adjustment.slopes) and adjustment.scaled.any():
            yield (
                "A covariate has one slope for all the groups, which are scaled afterwards. If "
                "its slope differs between them, part of it stays in the components. "
                "rcpca.describe shows how much."
            )


def groups_table(record: FitRecord, most_components: int) -> Iterator[TextTable]:
    """Yield the variance that the components explain within each group, if there are groups."""
    labels, codes = record.recipe.context.groups, record.rows.groups
    if labels is None or codes is None:
        return
    sizes, explained = np.bincount(codes), record.group_tables.explained[:, :most_components]
    rows = [
        [text_of(labels[g]), f"{sizes[g]:,}", *map(percent, explained[g])]
        for g in range(len(labels))[:_MOST_GROUPS]
    ]
    cut = f" (the first {len(rows)} of {len(labels):,})" if len(rows) < len(labels) else ""
    headers = ["group", "rows", *record.components[:most_components]]
    yield TextTable(f"Variance explained within each group{cut}", headers, rows)


def _scaling(record: FitRecord) -> Iterator[str]:
    names, scalings = record.model.blocks, scalings_of(record.model)
    within = " within groups" if record.model.options.groups else ""
    yield f"centred{within}"
    with_variables = [b for b, name in enumerate(names) if name not in record.recipe.matrices]
    scaled = [names[b] for b in with_variables if scalings[b][0]]
    if not scaled:
        yield "variables not scaled"
    else:
        which = "" if len(scaled) == len(with_variables) else f"{listing(scaled)} "
        yield f"{which}scaled to unit variance{within}"
    if (record.recipe.indicators & record.recipe.scaling.scaler.scaled).any():
        yield "indicators divided by the root of their level's share"
    for how, words in _BLOCK_SCALES.items():
        if chosen := [name for name, (_, own) in zip(names, scalings, strict=True) if own == how]:
            which = "each block" if len(chosen) == len(names) else listing(chosen)
            yield f"{which} scaled to {words}"


def _rows(record: FitRecord) -> Iterator[str]:
    options, recipe, rows = record.model.options, record.recipe, record.rows
    if recipe.context.groups is not None:
        yield f"{count(len(recipe.context.groups), 'group')} by {show(options.groups)}"
    if options.adjust is not None:
        yield f"adjusted for {listing(names_in(options.adjust))}"
    if rows.weights is not None:
        effective = 1 / float(rows.shares @ rows.shares)
        weights = show(options.row_weights)
        yield f"weighted by {weights}, which counts as {effective:,.0f} equal rows"
    if recipe.adjustment is not None:
        yield f"{recipe.freedom(len(rows), rows.weights):,} degrees of freedom left"


def _kernel(kernel: Kernel, n: int) -> str:
    parts = [kernel.kind.name + (f" with gamma={kernel.gamma:.4g}" if kernel.gamma else "")]
    parts.append(count(kernel.width, "dimension"))
    if kernel.kind.rank is not None:
        among = (
            f" among {len(kernel.positions):,} landmark rows" if len(kernel.positions) < n else ""
        )
        parts.append(f"holding {percent(kernel.kept)} of the kernel{among}")
    if kernel.negative:
        parts.append(f"a negative part of {percent(kernel.negative)} dropped")
    return ", ".join(parts)
