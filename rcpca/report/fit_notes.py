"""The numbered notes of a fit's summary: what a careful reader should be told, and no more."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from rcpca._linalg import Array
from rcpca._text import at_most, count, listing, series, show
from rcpca.engine import has_bounds
from rcpca.model.record import FitRecord
from rcpca.report.document import tiny
from rcpca.report.preparation import preparation_notes
from rcpca.spec.model import gives, scalings_of, supports, taus_of, terms_of
from rcpca.spec.terms import SUPER
from rcpca.spec.values import quote


def notes(record: FitRecord) -> list[str]:
    """Return the notes: on the data, the model, the optimum, and then how to read the tables."""
    return [
        *_data(record),
        *preparation_notes(record),
        *_shape(record),
        *_modes(record),
        *_sparse(record),
        *_classes(record),
        *_optimum(record),
        *_reading(record),
    ]


def _data(record: FitRecord) -> Iterator[str]:
    rows, options = record.rows, record.model.options
    yield from rows.warnings
    if rows.gaps is not None and options.na == "drop":
        yield f"na=drop left out {listing(rows.gaps.rows, 8)}."
    elif rows.gaps is not None:
        sources = "blocks" if record.model.response is None else "predictors"
        note = (
            f"Imputed cells are predicted from all the {sources}, which overstates their agreement."
        )
        if rows.observed is not None:
            note += (
                " Judge it on the rows in which both blocks have more than half of their values, "
                "as result.observed_agreement and result.rv do."
            )
        yield note
    pairs = zip(terms_of(record.model), record.schema.encodings.values(), strict=True)
    used = Counter(c for term, encoding in pairs if term.selections for c in encoding.columns)
    if shared := [column for column, times in used.items() if times > 1]:
        yield (
            f"More than one block has the column {listing(shared)}, so they agree by construction."
        )
    if column := _coded_classes(record):
        yield (
            f"The response {column} looks like 0 and 1, and is predicted as a number. For classes, "
            f"make it a category: factor({quote(record.model.blocks[0])}), or astype('category')."
        )
    if (spread := _variance_ratio(record)) > 100:
        yield (
            f"Mode A meets variances up to {spread:.3g} times apart, so the largest dominate. "
            "Unless the variables share a unit, use scale=true."
        )


def _classes(record: FitRecord) -> Iterator[str]:
    if record.confusions and not any(each.block == 0 for each in record.temperatures):
        yield (
            "The probabilities of the classes are not calibrated, and may be far too sure: the "
            "refits for that failed, or the fit was stored by rcpca 0.2.0."
        )


def _coded_classes(record: FitRecord) -> str | None:
    """Name a numeric response whose variance is p (1 - p) for its mean p, as that of 0 and 1 is."""
    if record.model.response is None:
        return None
    encoding, scaling = record.schema.encodings[record.model.response], record.pipeline.scaling
    if encoding.width != 1:
        return None
    mean, spread = float(scaling.means[0]), float(scaling.spreads[0])
    is_coded = 0 < mean < 1 and abs(mean * (1 - mean) - spread * spread) < 1e-12
    return show(record.model.response) if is_coded else None


def _variance_ratio(record: FitRecord) -> float:
    """Return the widest ratio of variances that a metric other than Mode B's has to weigh."""
    pipeline, settings = record.pipeline, record.settings
    spreads = pipeline.varying_spreads
    scalings = scalings_of(record.model)
    weighed = [
        b
        for b, tau in enumerate(settings.taus)
        if (tau > 0 or settings.tau_super > 0)
        and not scalings[b][0]
        and pipeline.has_weight[record.schema.places[b]].any()
    ]
    groups = [spreads[pipeline.varying_places[b]] for b in weighed]
    # Blocks are weighed by their size too, except for one that is in every link.
    centres = settings.design.hub, settings.design.response
    if rivals := [b for b in weighed if b not in centres and scalings[b][1] == "none"]:
        groups.append(np.concatenate([spreads[pipeline.varying_places[b]] for b in rivals]))
    return widest_ratio(groups)


def widest_ratio(spreads: Iterable[Array]) -> float:
    """Return the widest ratio of two variances within any of these sets of spreads."""
    return max((float(own.max() / own.min()) ** 2 for own in spreads if len(own)), default=1.0)


def _shape(record: FitRecord) -> Iterator[str]:
    names, n = record.model.blocks, len(record.rows)
    if by_chance := [names[b] for b in record.explained_by_shape]:
        whose = (
            "the blocks" if len(by_chance) == len(names) else f"{listing(by_chance)} with the rest"
        )
        test = ", and run rcpca.permutation_test"
        if not supports(record.model, "permutation_test"):
            test += " on a fit with another deflation"
        yield (
            f"The shape of the data alone can explain the agreement of {whose}: with so many "
            f"variables for {count(n, 'row')}, unrelated blocks reach such correlations and RV "
            f"coefficients by chance. Read result.rv_adjusted{test}."
        )


def _modes(record: FitRecord) -> Iterator[str]:
    names, solution, options = record.model.blocks, record.solution, record.model.options
    n = len(record.rows)
    asked = zip([*names, SUPER], [*taus_of(record.model), options.tau_super], strict=True)
    estimated = {name: tau for name, tau in asked if isinstance(tau, str)}
    for rule, title in (("auto", "Schafer and Strimmer"), ("ledoit_wolf", "Ledoit and Wolf")):
        if which := [name for name, tau in estimated.items() if tau == rule]:
            yield (
                f"tau was estimated by the rule of {title}, before deflation, for {listing(which)}."
            )
    if gives(record.asked, "tau") and all(term.tau is not None for term in terms_of(record.asked)):
        yield "The option tau applies to no block, because every term has its own mode."
    ranks = {name: rank for name, rank in zip(names, solution.ranks, strict=True) if rank}
    widths = dict(zip(names, record.pipeline.column_widths, strict=True))
    if deficient := [name for name, rank in ranks.items() if rank < widths[name]]:
        yield (
            f"In Mode B, {listing(deficient)} has collinear columns ({show(deficient[0])}: rank "
            f"{ranks[deficient[0]]} of {widths[deficient[0]]}). The component is unique; of the "
            "weights that give it, those of least norm are reported."
        )
    sizes = np.array([rank or 0 for rank in solution.ranks])
    together = np.add.outer(sizes, sizes) * record.settings.design.asks_to_agree
    if together.max() > record.pipeline.freedom(n, record.rows.weights):
        pair = np.unravel_index(together.argmax(), together.shape)
        largest = [names[b] for b in sorted(pair, key=lambda b: -sizes[b])]
        yield (
            f"The Mode B blocks {listing(largest)} have more dimensions between them than {n} rows "
            "hold, so they can correlate perfectly whatever the data. Use R(X, tau=auto)."
        )
    if invented := invented_components(record):
        yield invented
    zero = np.array([~weights.any(axis=0) for weights in record.fitted.projection.direct.blocks])
    if zero.any():
        firsts = [
            f"{show(names[b])} ({_components(record, np.flatnonzero(zero[b]).tolist())})"
            for b in np.flatnonzero(zero.any(axis=1))
        ]
        has_superblock = record.settings.design.has_superblock
        partners = "the superblock component" if has_superblock else "the blocks linked with it"
        yield (
            f"A block that deflation has used up, or that is uncorrelated with {partners}, "
            f"gets a zero component and contributes nothing: {at_most(firsts, 4, 'block')}."
        )


def _sparse(record: FitRecord) -> Iterator[str]:
    names, settings = record.model.blocks, record.settings
    if whole := [names[b] for b in record.sparse_terms if b not in settings.sparse_blocks]:
        yield f"The bound on {listing(whole)} leaves no variable out, so that is Mode A."
    if settings.sparse_blocks and settings.tau_super > 0:
        yield (
            "With tau_super above 0 the consensus still uses every variable, selected or not. Use "
            "tau_super=0 for a consensus of the selected variables alone."
        )
    if ties := record.solution.ties:
        b, h, used, unused = ties[0]
        labels = record.pipeline.varying_labels(b)
        more = f" The fit has {len(ties)} such ties." if len(ties) > 1 else ""
        yield (
            f"In block {show(names[b])}, {show(labels[used])} and {show(labels[unused])} tie for "
            f"the last place of {record.components[h]}, as duplicate columns do. The first was "
            f"kept, and the other would do as well.{more}"
        )
    if settings.sparse_blocks:
        yield (
            "result.selected lists the variables in use, and rcpca.stability(result) tells how "
            "often other samples would select them."
        )


def invented_components(record: FitRecord) -> str | None:
    """Return the caution that global deflation needs where two or more blocks are in Mode B."""
    settings = record.settings
    if settings.ncomp == 1 or settings.deflation != "global" or settings.taus.count(0) < 2:
        return None
    design, mode_b = settings.design, np.array(settings.taus) == 0
    one, other = design.ends[:, design.ends[1] != design.centre]
    if not design.has_superblock and not np.any(mode_b[one] & mode_b[other] & (one != other)):
        return None  # a response is not deflated, so it has no such part to agree on
    return (
        "Global deflation puts part of each component into every block, and Mode B blocks agree on "
        "that part, so later components can show correlations near 1 on pure noise. Use "
        f"deflation={'super, block or own' if design.has_superblock else 'block'}."
    )


def _optimum(record: FitRecord) -> Iterator[str]:
    solution, settings, options = record.solution, record.settings, record.model.options
    searches = solution.searches
    if options.scheme is not None:
        yield (
            f"scheme={options.scheme} is a recurrence with no criterion. Components have unit "
            "variance, contributions are shares of squared correlation, and the superblock's "
            "residual is that of the recurrence."
        )
        if options.scheme == "wold" and settings.tau_super != 0:
            yield (
                "Wold's consensus PCA, row 9 of Table 3, has tau_super=0; this is a variant of it."
            )
        return
    if split := [h for h, search in enumerate(searches) if len(search.optima) > 1]:
        optima = searches[split[0]].optima
        at_least = "" if has_bounds(settings) else "at least "  # only the best starts are finished
        yield (
            f"Starts ended at different local optima for {_components(record, split)}, and the "
            f"best was kept. For {record.components[split[0]]} there were "
            f"{at_least}{len(optima)}, the second at {optima[1]:.2%} of the best criterion."
        )
    if tied := [h for h, search in enumerate(searches) if search.tied]:
        yield (
            f"The solution is not unique for {_components(record, tied)}: another component has "
            "the same criterion, so the choice between them means nothing."
        )
    unproved = [h for h, proved in enumerate(record.proved) if not proved and solution.converged[h]]
    if unproved and not has_bounds(settings):
        yield (
            "'best found' is the best of the starts; for this model no bound can prove it the "
            "maximum. The option starts adds more."
        )
    elif unproved and settings.gap is None:
        yield (
            "'best found' is not proved to be the maximum; rcpca.certify(result) looks for a proof."
        )
    elif unproved:
        excess = max(searches[h].excess for h in unproved)
        yield (
            f"certify could not close the gap for {_components(record, unproved)}: the maximum may "
            f"be up to {100 * excess:.3g}% above the criterion."
        )
    if settings.gap is not None and any(record.proved):
        yield f"'global': no solution has a criterion more than {100 * settings.gap:g}% higher."
    if np.any((solution.criterion == 0) | np.isinf(solution.criterion)):
        yield (
            "The criterion is beyond the range of floating point, so result.criterion holds 0 or "
            "inf. Nothing else is affected."
        )
    worst = solution.residuals[:, solution.converged].max(initial=0)
    if worst > 10 * options.tol:
        yield f"Nearly collinear columns limit the stationary residual to {tiny(worst)}."


def _reading(record: FitRecord) -> Iterator[str]:
    if not record.settings.design.has_superblock:
        yield from _reading_without_superblock(record)
        return
    yield (
        "Covariance and correlation are between a block's component and the superblock's; "
        "explained is the share of the block's variance that the superblock component accounts for."
    )
    if record.settings.tau_super == 0:
        yield (
            "The superblock is in Mode B, where its weights are unstable or not unique, so read "
            "its component by the correlations."
        )


def _reading_without_superblock(record: FitRecord) -> Iterator[str]:
    consensus = "the first principal component of the blocks' components, which only describes them"
    if record.settings.is_simultaneous:
        consensus = "the sum of the blocks' components, all turned to its principal axes"
    if record.model.response is not None:
        consensus = "the predictors' consensus, and its row is of the predictors alone"
        yield (
            "The predictions are of the training rows, so they flatter the model, and most with "
            "many variables. rcpca.validate scores it on held-out rows."
        )
    yield (
        f"super is {consensus}. Covariance and correlation are between a block's component and "
        "super; explained is the share of the block's variance that super accounts for."
    )


def _components(record: FitRecord, which: list[int]) -> str:
    names = [record.components[h] for h in which]
    return series(names if len(names) <= 4 else [*names[:3], f"{len(names) - 3} more"])
