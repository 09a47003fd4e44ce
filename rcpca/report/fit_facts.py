"""The head of a fit's summary: the model, the data, and how the iteration ended."""

import math
import sys

from rcpca._text import count, series, shorten
from rcpca.engine import Design
from rcpca.model.record import FitRecord
from rcpca.report.document import figure, tiny
from rcpca.report.preparation import preparation_facts
from rcpca.spec.catalog import ROWS
from rcpca.spec.methods import identify
from rcpca.spec.model import (
    Model,
    formulas_of,
    kernels_of,
    settings_of,
    taus_of,
    terms_of,
    written_formulas,
)

TITLE = "Regularized Consensus PCA"

_DEFLATIONS = {
    "global": "each block on the superblock component",
    "block": "each block on its own component",
    "loading": "each block on its loadings",
    "own": "each block, and the superblock, on its own component",
    "super": "the superblock on its own component; the blocks stay as they are",
    "simultaneous": "none; the components are found at once, and share one criterion",
}
_OF_PREDICTORS = {
    "global": "each predictor on the consensus; the response stays as it is",
    "block": "each predictor on its own component; the response stays as it is",
}


def facts(record: FitRecord) -> list[tuple[str, str]]:
    """Return the lines above the tables."""
    options = record.model.options
    method = known_method(record) or "the general model; none of the catalog's special cases"
    lines = [("Spec", brief_spec(record.model)), ("Method", method), ("Data", size(record))]
    preparation = preparation_facts(record)
    filled = preparation.pop("Missing values", None)
    lines += preparation.items()
    if options.na != "error":
        lines.append(("Missing values", _missing(record, filled)))
    if options.ncomp > 1:
        how = (_DEFLATIONS if record.model.response is None else _OF_PREDICTORS)[options.deflation]
        lines.append(("Deflation", f"{options.deflation}: {how}"))
    lines.append(("Convergence", convergence(record)))
    return lines


def brief_spec(model: Model, limit: int = 320) -> str:
    """Return the spec; a long one loses its middle terms and keeps its options."""
    text = str(model)
    if len(text) <= limit:
        return text
    formulas = []
    for left, right in written_formulas(model):
        terms = _without_middle([shorten(term, limit // 5) for term in right], 4)
        formulas.append(f"{shorten(left, limit // 5)} {' + '.join(terms)}")
    settings = ", ".join(map(str, settings_of(model)))
    return "; ".join(_without_middle(formulas, 3)) + (f" | {settings}" if settings else "")


def _without_middle(parts: list[str], most: int) -> list[str]:
    if len(parts) <= most:
        return parts
    return [*parts[: most - 2], f"... {len(parts) - most + 1:,} more ...", parts[-1]]


def known_method(record: FitRecord) -> str | None:
    """Return the title, the name and the paper's rows of the method that the model is."""
    options = record.model.options
    methods = identify(taus_of(record.model), options, formulas_of(record.model))
    if not methods:
        return None
    asked = record.asked.options.method
    name = str(asked) if asked in methods and asked not in ROWS else next(iter(methods))
    rows = [f"Table {row[5]}, row {row[7:]}" for row in methods if row in ROWS]
    known = f"{methods[name].title} ({'; '.join([f'method={name}', *rows])})"
    if record.settings.sparse_blocks:
        known = f"a sparse form of {known}"
    if kernels_of(record.model):
        known = f"{known}, on kernels"
    block_scales = {term.option("block_scale") for term in terms_of(record.model)}
    if block_scales - {None, options.block_scale}:
        known = f"{known}, but with some blocks scaled otherwise"
    is_its_own = methods[name].defaults.get("deflation") in (None, options.deflation)
    if options.ncomp > 1 and not is_its_own and not record.settings.is_simultaneous:
        return f"for comp1 alone, {known}"
    return known


def size(record: FitRecord) -> str:
    """Return the numbers of rows, variables and blocks."""
    pipeline = record.pipeline
    indicators = int(pipeline.schema.indicators.sum())
    return (
        f"n = {count(len(record.rows), 'row')}, "
        f"{count(len(pipeline.schema.indicators), 'variable')}"
        + (f" ({indicators:,} of them indicators of levels)" if indicators else "")
        + f" in {count(len(pipeline.schema.encodings), 'block')}"
    )


def convergence(record: FitRecord) -> str:
    """Return whether the stationary equations hold, and how closely."""
    solution = record.solution
    state = "converged" if solution.converged.all() else "NOT CONVERGED"
    return f"{state}; largest stationary residual {tiny(solution.residuals.max())}"


def alerts(record: FitRecord) -> list[str]:
    """Return a sentence for each of the first components that did not converge."""
    solution, options = record.solution, record.model.options
    sentences = []
    for h, (name, search) in enumerate(zip(record.components, solution.searches, strict=True)):
        if solution.converged[h]:
            continue
        if search.period or search.oscillating:
            how = f"every {search.period} steps" if search.period else "irregularly, up to max_iter"
            cause = f"scheme={options.scheme} cycles {how}"
            remedy = "More steps will not help: use another scheme, or a criterion such as m=1."
        elif search.converged:
            cause = "rounding spoils its scores, because some columns are nearly collinear"
            remedy = "Use a tau above 0, or scale=true, or remove the redundant columns."
        else:
            cause = f"it stopped at max_iter={options.max_iter}"
            remedy = "Raise max_iter." if options.tol >= 1e-13 else "Raise max_iter, or tol."
        sentences.append(
            f"{name} did not converge: {cause}. Its stationary residual is "
            f"{tiny(solution.residuals[:, h].max())}, above tol={options.tol:g}, so its numbers "
            f"are not a solution. {remedy}"
        )
    if len(sentences) > 3:
        sentences[3:] = [f"{count(len(sentences) - 3, 'more component')} did not converge."]
    return sentences


def criterion(record: FitRecord, h: int) -> str:
    """Format a component's criterion, through its logarithm where a float cannot hold it."""
    value = float(record.solution.criterion[h])
    is_plain = record.settings.design == Design.star(len(record.model.blocks))
    if math.isnan(value) or sys.float_info.min < value < math.inf or not is_plain:
        return figure(value)
    # By (22), the criterion is the largest cov^m over that block's contribution.
    largest = record.solution.covariances[:, h].max()
    share = record.solution.contributions[:, h].max()
    exponent, fraction = divmod(record.model.options.m * math.log10(largest) - math.log10(share), 1)
    return f"{10**fraction:.3f}e{exponent:+.0f}" if abs(exponent) < 1e9 else figure(value)


def _missing(record: FitRecord, filled: str | None) -> str:
    gaps, n = record.rows.gaps, len(record.rows)
    if gaps is None:
        return f"none (na={record.model.options.na})"
    cells = sum(gaps.cells.values())
    blocks = [f"{number:,} in {shorten(name, 20)}" for name, number in gaps.cells.items()]
    where = series(blocks) if len(blocks) <= 6 else f"in {len(blocks):,} blocks"
    absent = f"; {count(gaps.absent_rows, 'row')} absent from a block" if gaps.absent_rows else ""
    if filled is None:
        return (
            f"{count(len(gaps.rows), 'row')} of {n + len(gaps.rows):,} dropped, for "
            f"{count(cells, 'missing cell')} ({where}){absent}"
        )
    total = n * sum(len(encoding.columns) for encoding in record.schema.encodings.values())
    return (
        f"{count(cells, 'cell')} ({cells / total:.1%}) {filled}, in "
        f"{count(len(gaps.rows), 'row')} ({where}){absent}"
    )
