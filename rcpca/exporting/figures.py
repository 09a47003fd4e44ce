"""The plots of an HTML report, as pictures."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from rcpca import plot
from rcpca.model.record import FitRecord
from rcpca.result import Result, record_of


def figures(result: Result, by: object) -> Iterator[tuple[str, bytes]]:
    """Yield each plot's caption and PNG."""
    from matplotlib.figure import Figure  # not pyplot, which would open or keep the figures

    record = record_of(result)
    ncomp, bars = result.model.options.ncomp, min(record.recipe.n_varying, 30)
    panels: list[tuple[str, Callable[..., Any], float]] = [
        ("Scores", partial(plot.scores, by=by), 5.2)
    ]
    if 1 < len(record.recipe.context.groups or ()) <= 12:
        down = -(-len(record.recipe.context.groups or ()) // 3)
        panels.append(("Scores in each group", partial(plot.group_scores, by=by), 2.6 * down + 0.4))
    if record.model.response not in (None, *record.recipe.matrices) and (
        record.training or _starts_with_levels(record)
    ):
        panels.append(("Predicted against observed, on the training rows", plot.predictions, 5))
    if not record.settings.design.has_superblock:
        panels.append(("Links and their correlations, comp1", plot.design, 5))
        panels.append(("Block against block, comp1", partial(plot.block_scores, by=by), 5))
    if ncomp > 1 and len(record.model.blocks) > 1 and record.has_views:
        panels.append(("The blocks", plot.blocks, 5.4))
        panels.append(("The blocks' own axes", plot.partial_axes, 5.8))
    if ncomp > 1 and bars:
        panels.append(("Correlations of the variables", plot.correlation_circle, 5.8))
    for h in range(1, min(ncomp, 3) + 1 if bars else 1):
        draw = partial(plot.loadings, component=h, kind="bars", top=bars)
        panels.append((f"Loadings on comp{h}", draw, max(1.2 + 0.19 * bars, 3)))
    panels += [
        ("Contributions", plot.contributions, min(2.4 + 0.3 * ncomp, 8)),
        ("Explained variance", plot.explained_variance, 3.6),
        ("Convergence", plot.convergence, 3.2),
    ]
    for caption, drawer, height in panels:
        figure, buffer = Figure((7.5, height), layout="constrained"), io.BytesIO()
        drawer(result, ax=figure.add_subplot())
        figure.savefig(buffer, format="png", dpi=200, metadata={"Software": None})
        yield caption, buffer.getvalue()


def _starts_with_levels(record: FitRecord) -> bool:
    """Whether the response's first column has a confusion table, which is kept without the data."""
    return 0 in record.recipe.encodings[record.model.blocks[0]].categories
