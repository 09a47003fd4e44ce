"""The numbered notes of a fit's summary: what changes how its numbers should be read."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from rcpca._text import join_first, join_labels, join_words, pluralize, quote_label
from rcpca.engine import has_upper_bound
from rcpca.model.record import FitRecord
from rcpca.model.summary_statistics import (
    MAX_VARIANCE_RATIO,
    compute_unscaled_variance_ratio,
    count_canonical_components,
    count_canonical_pairs,
    find_blocks_unscaled_by_default,
    find_dominant_block,
    find_reversed_components,
    find_unit_dependent_blocks,
    is_binary_response,
)
from rcpca.report.document import format_percent, format_residual
from rcpca.report.fit_facts import describe_unmixed_criterion, explain_method_change
from rcpca.spec.model import get_terms, has_explicit_option, is_supported
from rcpca.spec.values import quote_name

# A converged fit gets a note if its stationary residual is more than this many times `tol`.
_MAX_RESIDUAL_FACTOR = 10


def make_notes(record: FitRecord) -> list[str]:
    """Return the notes: on the data, the model, the optimum, and then the consensus."""
    return [
        *record.rows.warnings,
        *_note_missing_values(record),
        *_note_variables(record),
        *_note_units(record),
        *_note_preprocessing(record),
        *_note_dominant_block(record),
        *_note_chance_agreement(record),
        *_note_ignored_requests(record),
        *_note_mode_b(record),
        *_note_canonical_variates(record),
        *_note_zero_components(record),
        *_note_sparsity(record),
        *_note_calibration(record),
        *(_note_optimum(record) if record.model.options.scheme is None else _note_scheme(record)),
        *_note_response(record),
        *_note_consensus(record),
    ]


def _note_missing_values(record: FitRecord) -> Iterator[str]:
    """Yield which rows were dropped, or how imputation biases the results."""
    missing = record.rows.missing_counts
    if missing is None:
        return
    if record.model.options.na == "drop":
        yield f"na=drop excluded {join_labels(missing.incomplete_rows, 8)}."
        return
    sources = "blocks" if record.model.response is None else "predictors"
    note = f"Imputed values are predicted from all the {sources}, which overstates their agreement."
    if record.rows.observed_blocks is not None:
        note += (
            " Judge it on the rows that have both blocks, as result.observed_agreement and "
            "result.rv do."
        )
    yield note
    yield describe_explained_cells(record)


def describe_explained_cells(record: FitRecord) -> str:
    """Return which cells the explained variance of a fit with imputed values is computed on."""
    if record.completed_explained_variance is None:
        return (
            "This fit was saved by an earlier release, whose explained variances count the imputed "
            "values and are too high. Fit again to have them over the observed values."
        )
    return (
        "Explained variances are over the observed values. The other statistics of the components, "
        "such as loadings, count the imputed values too."
    )


def _note_variables(record: FitRecord) -> Iterator[str]:
    """Yield notes on columns in several blocks, and on a 0/1 response."""
    block_counts: Counter[object] = Counter()
    encodings = record.schema.encodings.values()
    for term, encoding in zip(get_terms(record.model), encodings, strict=True):
        if term.selections:
            block_counts.update(encoding.columns)
    repeated = [column for column, n_blocks in block_counts.items() if n_blocks > 1]
    if repeated:
        yield (
            f"More than one block has the column {join_labels(repeated)}, so they agree by "
            "construction."
        )
    if is_binary_response(record):
        response = record.model.blocks[0]
        yield (
            f"The response {quote_label(response)} looks like 0 and 1, and is predicted as a "
            f"number. For classes, make it a category: factor({quote_name(response)}), or "
            "astype('category')."
        )


def _note_units(record: FitRecord) -> Iterator[str]:
    """Yield notes on where the variables' units decide the result."""
    names = record.model.blocks
    unscaled = find_blocks_unscaled_by_default(record)
    variance_ratio = compute_unscaled_variance_ratio(record, unscaled)
    if variance_ratio > MAX_VARIANCE_RATIO:
        subject = "The variances"
        remedy = "use scale=true"
        if len(unscaled) < len(names):
            subject += f" in {join_labels([names[b] for b in unscaled])}"
            remedy = "give those terms scale=true, as in A(X, scale=true)"
        yield (
            f"{subject} differ by a factor of up to {_format_factor(variance_ratio)}, and Mode A "
            f"is not scale-invariant, so the largest dominate. Unless the variables share a unit, "
            f"{remedy}."
        )
    if dependent := find_unit_dependent_blocks(record):
        yield (
            f"The contributions depend on the units of {join_labels([names[b] for b in dependent])}"
            ": they would change even if all the data were multiplied by 10. Scaling the "
            "variables, or block_scale=inertia, removes that dependence."
        )


def _note_dominant_block(record: FitRecord) -> Iterator[str]:
    """Yield a note if the first component is one block's own factor."""
    b = find_dominant_block(record)
    if b is None:
        return
    explained = record.solution.explained_variance[:-1, 0]
    remedy = "Compare the fit without that block"
    if record.model.options.scheme is None and record.model.options.m > 1:
        remedy += ", or with a lower m: a higher m favours the strongest block, related or not"
    yield (
        f"comp1 is no consensus, but the own factor of {quote_label(record.model.blocks[b])}, "
        f"which contributes {format_percent(record.solution.contributions[b, 0])}. It explains "
        f"{format_percent(explained[b])} of that block's variance, and at most "
        f"{format_percent(np.delete(explained, b).max())} of any other's. {remedy}."
    )


def _format_factor(factor: float) -> str:
    """Format a large ratio to three significant digits: "3,660", or from a billion "3.66e+09"."""
    rounded = f"{factor:.3g}"
    return f"{float(rounded):,.0f}" if factor < 1e9 else rounded


def _note_preprocessing(record: FitRecord) -> Iterator[str]:
    """Yield the notes of the preprocessing steps, the last step first."""
    for step in reversed(record.pipeline.steps):
        yield from step.get_notes(record.model)


def _note_chance_agreement(record: FitRecord) -> Iterator[str]:
    """Yield a note on blocks so wide that chance alone explains their agreement."""
    names = record.model.blocks
    blocks = [names[b] for b in record.chance_agreement_blocks]
    if not blocks:
        return
    subject = "the blocks" if len(blocks) == len(names) else f"{join_labels(blocks)} with the rest"
    remedy = "Read result.rv_adjusted, and run rcpca.permutation_test"
    if not is_supported(record.model, "permutation_test"):
        remedy += " on a fit with another deflation"
    yield (
        f"The shape of the data alone can explain the agreement of {subject}: with so many "
        f"variables for {pluralize(len(record.rows), 'row')}, unrelated blocks reach such "
        f"correlations and RV coefficients by chance. {remedy}."
    )


def _note_ignored_requests(record: FitRecord) -> Iterator[str]:
    """Yield notes on what the spec asks for and the fit does not have."""
    if unmixed := describe_unmixed_criterion(record):
        yield unmixed
    if has_explicit_option(record.requested_model, "tau") and all(
        term.tau is not None for term in get_terms(record.requested_model)
    ):
        yield "The option tau applies to no block, because every term has its own mode."


def _note_mode_b(record: FitRecord) -> Iterator[str]:
    """Yield notes on Mode B blocks: rank deficiency, overfitting, and global deflation."""
    names = record.model.blocks
    ranks = np.array([rank or 0 for rank in record.solution.ranks])  # 0 outside Mode B
    n_columns = record.pipeline.column_block_sizes
    deficient = [b for b, rank in enumerate(ranks) if 0 < rank < n_columns[b]]
    if deficient:
        first = deficient[0]
        yield (
            f"In Mode B, {join_labels([names[b] for b in deficient])} has collinear columns "
            f"({quote_label(names[first])}: rank {ranks[first]} of {n_columns[first]}). The "
            "component is unique; of the weights that give it, those of minimum norm are reported."
        )
    n_rows = len(record.rows)
    pair_ranks = np.add.outer(ranks, ranks) * record.settings.design.comparable_pairs
    if pair_ranks.max() > record.pipeline.count_residual_dof(n_rows, record.rows.weights):
        pair = np.unravel_index(pair_ranks.argmax(), pair_ranks.shape)
        blocks = [names[b] for b in sorted(pair, key=lambda b: -ranks[b])]
        yield (
            f"The Mode B blocks {join_labels(blocks)} have more dimensions between them than "
            f"{n_rows} rows hold, so they can correlate perfectly whatever the data. Use R(X, "
            f"tau=auto).{explain_method_change(record)}"
        )
    spurious = describe_spurious_components(record)
    if spurious:
        yield spurious


def _note_canonical_variates(record: FitRecord) -> Iterator[str]:
    """Yield a note if the summary has canonical correlations that the components do not attain."""
    n_canonical = count_canonical_components(record)
    if n_canonical < min(record.settings.ncomp, count_canonical_pairs(record)):
        components = "After comp1, the" if n_canonical else "The"
        yield (
            f"{components} blocks' components need not be their canonical variates. Those of "
            "method=cca are."
        )


def describe_spurious_components(record: FitRecord) -> str | None:
    """Return a warning if global deflation of Mode B blocks can create spurious components."""
    settings = record.settings
    if settings.ncomp == 1 or settings.deflation != "global" or settings.taus.count(0) < 2:
        return None
    design = settings.design
    if not design.has_superblock:
        # A response is not deflated, so only a link between two other Mode B blocks is affected.
        is_mode_b = np.array(settings.taus) == 0
        one, other = design.endpoints[:, design.endpoints[1] != design.superblock_or_response]
        if not np.any(is_mode_b[one] & is_mode_b[other] & (one != other)):
            return None
    alternatives = "super, block or own" if design.has_superblock else "block"
    return (
        "Global deflation puts part of each component into every block, and Mode B blocks agree on "
        "that part, so later components can show correlations near 1 on pure noise. Use "
        f"deflation={alternatives}."
    )


def _note_zero_components(record: FitRecord) -> Iterator[str]:
    """Yield a note on blocks whose weights are all 0 for some component."""
    block_weights = record.fitted.projection.weights.blocks
    affected = []
    for name, weights in zip(record.model.blocks, block_weights, strict=True):
        zero_components = np.flatnonzero(~weights.any(axis=0)).tolist()
        if zero_components:
            affected.append(f"{quote_label(name)} ({_list_components(record, zero_components)})")
    if affected:
        has_superblock = record.settings.design.has_superblock
        neighbours = "the superblock component" if has_superblock else "the blocks linked with it"
        yield (
            f"A block that deflation has exhausted, or that is uncorrelated with {neighbours}, "
            f"gets a zero component and contributes nothing: {join_first(affected, 4, 'block')}."
        )


def _note_sparsity(record: FitRecord) -> Iterator[str]:
    """Yield notes on the blocks S(...): inactive bounds, the consensus, and ties."""
    names = record.model.blocks
    settings = record.settings
    unconstrained = [
        names[b] for b in record.declared_sparse_blocks if b not in settings.sparse_blocks
    ]
    if unconstrained:
        yield f"The bound on {join_labels(unconstrained)} excludes no variable, so that is Mode A."
    if settings.sparse_blocks and settings.tau_super > 0:
        yield (
            "With tau_super above 0 the consensus still uses every variable, selected or not. Use "
            "tau_super=0 for a consensus of the selected variables alone."
        )
    ties = record.solution.ties
    if ties:
        b, h, selected, excluded = ties[0]
        labels = record.pipeline.get_varying_labels(b)
        note = (
            f"In block {quote_label(names[b])}, {quote_label(labels[selected])} and "
            f"{quote_label(labels[excluded])} tie for the last place of "
            f"{record.component_names[h]}, as duplicate columns do. The first was selected, and "
            "the other would do as well."
        )
        if len(ties) > 1:
            note += f" The fit has {len(ties)} such ties."
        yield note


def _note_calibration(record: FitRecord) -> Iterator[str]:
    """Yield a note if the response's class probabilities were not calibrated."""
    if record.confusion_matrices and not any(
        calibration.block == 0 for calibration in record.calibrations
    ):
        yield (
            "The probabilities of the classes are not calibrated, and may be overconfident: the "
            "refits for the calibration failed, or the fit was stored by rcpca 0.2.0."
        )


def _note_scheme(record: FitRecord) -> Iterator[str]:
    """Yield notes on a fit that uses a `scheme`, which has no criterion to maximise."""
    scheme = record.model.options.scheme
    yield (
        f"scheme={scheme} is a recurrence with no criterion. Components have unit variance, "
        "contributions are proportions of squared correlation, and the superblock's residual is "
        "that of the recurrence."
    )
    if scheme == "wold" and record.settings.tau_super != 0:
        yield "Wold's consensus PCA, row 9 of Table 3, has tau_super=0; this is a variant of it."


def _note_optimum(record: FitRecord) -> Iterator[str]:
    """Yield notes on local maxima, uniqueness, certification and numerical accuracy."""
    solution = record.solution
    reports = solution.reports
    multimodal = [h for h, report in enumerate(reports) if len(report.local_maxima) > 1]
    if multimodal:
        first = multimodal[0]
        maxima = reports[first].local_maxima
        # Without bounds only the best starts are run to convergence, so there may be more maxima.
        n_maxima = len(maxima) if has_upper_bound(record.settings) else f"at least {len(maxima)}"
        yield (
            f"The starts converged to different local maxima for "
            f"{_list_components(record, multimodal)}, and the best was kept. For "
            f"{record.component_names[first]} there were {n_maxima}, the second at {maxima[1]:.2%} "
            "of the best criterion."
        )
    tied = [h for h, report in enumerate(reports) if report.tied]
    if tied:
        yield (
            f"The solution is not unique for {_list_components(record, tied)}: another component "
            "has the same criterion, so the choice between them is arbitrary."
        )
    yield from _note_certification(record)
    if np.any((solution.criterion == 0) | np.isinf(solution.criterion)):
        yield (
            "The criterion is beyond the range of floating point, so result.criterion holds 0 or "
            "inf. Nothing else is affected."
        )
    residual = solution.residuals[:, solution.converged].max(initial=0)
    if residual > _MAX_RESIDUAL_FACTOR * record.model.options.tol:
        attained = format_residual(residual)
        yield f"Nearly collinear columns limit the stationary residual to {attained}."


def _note_certification(record: FitRecord) -> Iterator[str]:
    """Yield what "best found" and "global" mean for this fit."""
    solution = record.solution
    gap = record.settings.gap  # the optimality gap that `certify` was asked for, if it was called
    uncertified = [
        h for h, certified in enumerate(record.certified) if solution.converged[h] and not certified
    ]
    if uncertified and not has_upper_bound(record.settings):
        yield (
            "'best found' is the best of the starts; for this model no bound can show that it is "
            "the global maximum. To try more, raise the option starts."
        )
    elif uncertified and gap is None:
        yield (
            "'best found' is not certified as the global maximum; rcpca.certify(result) attempts "
            "that."
        )
    elif uncertified:
        max_gap = max(solution.reports[h].optimality_gap for h in uncertified)
        yield (
            f"certify could not close the gap for {_list_components(record, uncertified)}: the "
            f"global maximum may be up to {100 * max_gap:.3g}% above the criterion."
        )
    if gap is not None and any(record.certified):
        yield f"'global': no solution has a criterion more than {100 * gap:g}% higher."


def _note_response(record: FitRecord) -> Iterator[str]:
    """Yield notes on a response: the optimism of training errors, and a negative weight."""
    response = record.model.response
    if response is None:
        return
    yield (
        "These are training errors, which are optimistic, especially with many variables. "
        "rcpca.validate cross-validates them."
    )
    if components := find_reversed_components(record):
        weight = record.solution.weights.blocks[0][0, components[0]]
        yield (
            f"The response {quote_label(response)} has the weight {weight:.4g} in "
            f"{_list_components(record, components)}, so a high score there goes with a low "
            "response. The predictions are not affected."
        )


def _note_consensus(record: FitRecord) -> Iterator[str]:
    """Yield what "super" is in a design that has no superblock."""
    if record.settings.design.has_superblock:
        return
    if record.model.response is not None:
        yield "super is the predictors' consensus, and its row in the tables excludes the response."
    elif record.settings.is_simultaneous:
        yield "super is the sum of the blocks' components, all rotated to its principal axes."
    else:
        yield (
            "super is the first principal component of the blocks' components, which only "
            "describes them."
        )


def _list_components(record: FitRecord, components: list[int]) -> str:
    """Return a phrase such as "comp1 and comp3". More than four components are cut to three."""
    names = [record.component_names[h] for h in components]
    return join_words(names if len(names) <= 4 else [*names[:3], f"{len(names) - 3} more"])
