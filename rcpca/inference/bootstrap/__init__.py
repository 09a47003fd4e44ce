"""rcpca.bootstrap: standard errors and intervals of weights, loadings, contributions and scores.

This module runs the replicates, and says which intervals cannot be trusted. The other modules are:

- `replicates`: one refit to resampled rows or blocks.
- `accumulator`: the standard errors and percentile intervals.
- `bias`: the corrections to the intervals of the weights and contributions.
- `result`: the labelled result and its summary.
"""

from collections.abc import Iterator

import numpy as np

from rcpca._arguments import check_choice, check_open_unit_interval
from rcpca._linalg import Array, Mask
from rcpca._memory import reports_memory_error
from rcpca._text import join_first, join_words, pluralize, quote_label
from rcpca.errors import RcpcaWarning, warn_each
from rcpca.inference import parallel, resampling
from rcpca.inference.analysis import Resampling
from rcpca.inference.bootstrap.accumulator import ReplicateAccumulator
from rcpca.inference.bootstrap.bias import BiasCorrection
from rcpca.inference.bootstrap.replicates import Replicate, make_layout, make_task, stack_estimates
from rcpca.inference.bootstrap.result import (
    Bootstrap,
    BootstrapOutcome,
    check_bootstrap,
    compute_ellipses,
    get_bootstrap_design,
    uses_bootknife,
)
from rcpca.model.record import FitRecord
from rcpca.result import Result, get_record
from rcpca.spec.model import check_supported

__all__ = [
    "Bootstrap",
    "bootstrap",
    "check_bootstrap",
    "compute_ellipses",
    "get_bootstrap_design",
    "uses_bootknife",
]


# A worker returns at most this many replicates at once, and about this many values.
_MAX_BATCH_SIZE = 25
_MAX_BATCH_VALUES = 2_000_000

# With more columns than this for each row, a block that is not in Mode A fits its noise so well
# that the bias of its contribution cannot be measured.
_MAX_COLUMNS_PER_ROW = 0.5

# Two components get a warning if they swap in more than this proportion of the replicates, and in
# at least this many.
_MAX_SWAP_RATE = 0.05
_MIN_SWAPS = 5


@reports_memory_error
def bootstrap(
    result: Result,
    n: int = 1000,
    level: float = 0.95,
    *,
    strata: object = None,
    unit: str = "rows",
    seed: int = 0,
    n_jobs: int | None = None,
) -> Bootstrap:
    """Resample with replacement, and give standard errors and confidence intervals.

    Rows are resampled within the fit's groups. Each replicate repeats the preprocessing and keeps
    the fit's tau, and its components are matched to the fit's in order and sign. Under the option
    `subject` whole subjects are resampled (a cluster bootstrap), and under `series` runs of
    consecutive rows (a circular block bootstrap). With subjects or several strata, but not under
    `series`, each replicate first omits one random unit of each stratum (Hesterberg's bootknife),
    which corrects the downward bias of the variance in small strata.

    The intervals are percentile intervals. When rows are resampled, those of the weights and
    contributions are corrected for the bias that noise causes, which is large in wide blocks.

    Parameters
    ----------
    result
        A fit.
    n, level
        The number of replicates, at most 1,000,000, and the confidence level of the intervals.
    strata
        A stratum for each row, or for each block if blocks are resampled, as a Series matched by
        label or a sequence in order. Resampling is then within the strata.
    unit
        ``"rows"``, or ``"blocks"`` to resample the blocks, such as the assessors of a panel.
        That needs ``super ~``.
    seed, n_jobs
        The random seed, and joblib's number of workers. The results depend on the seed alone.

    Returns
    -------
    Bootstrap
        An interval for every weight, loading and contribution.

    Warns
    -----
    ConvergenceWarning
        Some replicates failed, and are excluded.
    RcpcaWarning
        Two components are so close that the replicates often swap them.

    References
    ----------
    Efron, B. (1979). Bootstrap methods: another look at the jackknife. Annals of Statistics 7,
    1-26.

    Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate. Journal of the
    Royal Statistical Society B 57, 289-300.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> boot = rcpca.bootstrap(result, n=100)
    >>> boot.super_loadings.loc["visual", "Nuance", "comp1"].round(1).to_dict()
    {'estimate': 0.9, 'std_error': 0.1, 'lower': 0.5, 'upper': 0.9}
    """
    record = get_record(result, "bootstrap")
    check_supported(record.model, "bootstrap")
    n = parallel.check_n_resamples(n, minimum=2)
    level = check_open_unit_interval("level", level)
    unit = check_choice("unit", unit, ["rows", "blocks"])
    seed, n_jobs = parallel.check_seed_and_n_jobs(seed, n_jobs)
    check_supported(record.model, f'unit="{unit}"')
    task = make_task(record, unit, strata)

    consensus = record.scores.consensus
    n_components = consensus.shape[1]
    # When rows are resampled no row is in every replicate, so the scores get no intervals.
    scores = consensus if unit == "blocks" else np.empty((0, n_components))
    estimate = stack_estimates(record, scores)
    layout = make_layout(record, len(scores))

    accumulator = ReplicateAccumulator(estimate, n, level)
    # Resampling the blocks adds no noise to the rows, so it causes no such bias.
    correction = BiasCorrection(record, estimate, layout, n) if unit == "rows" else None
    failures = parallel.FailureLog(n, "replicate")
    score_products = np.zeros((len(scores), n_components, n_components))
    match_counts = np.zeros((n_components, n_components))
    constant_counts = np.zeros(record.pipeline.n_varying)
    batch_size = int(np.clip(_MAX_BATCH_VALUES // estimate.size, 1, _MAX_BATCH_SIZE))
    outcomes: Iterator[Replicate | str]  # a string is the reason why a refit failed
    outcomes = parallel.run_tasks(task, n, batch_size, seed, n_jobs, "bootstrap")
    for replicate in failures.filter(outcomes):
        accumulator.add(replicate.values)
        match_counts[np.arange(n_components), replicate.order] += 1
        constant_counts[replicate.constant_variables] += 1
        if correction is not None:
            correction.add(replicate)
        else:
            deviations = replicate.values[layout["scores"]] - scores
            score_products += deviations[:, :, None] * deviations[:, None]
    failures.report(min_successes=2)

    columns = accumulator.summarize()
    notes: list[str] = []
    if correction is not None:
        columns = correction.correct(columns, level)
        notes += _diagnose_weights(record, correction.find_noisy_blocks(columns["std_error"]))
        notes += _diagnose_contributions(record)
        notes += _diagnose_constants(constant_counts / accumulator.n_replicates, level)
    warnings = _diagnose_swaps(record, match_counts)
    warn_each(warnings, RcpcaWarning)
    outcome = BootstrapOutcome(
        columns=columns,
        sign_change_rate=accumulator.sign_change_rate,
        score_covariances=score_products / accumulator.n_replicates,
        plan=task.plan,
        design=Resampling(_describe_units(task.plan, record, unit), seed),
        warnings=warnings,
        notes=notes,
    )
    return Bootstrap(result, outcome, level, unit, failures)


def _describe_units(plan: resampling.ResamplingPlan, record: FitRecord, unit: str) -> str:
    """Return what was resampled, such as "subjects within 2 strata"."""
    if isinstance(plan, resampling.TimeSeriesPlan):
        unit = f"runs of {pluralize(plan.run_length, 'row')}"
    elif unit == "rows" and record.rows.subjects is not None:
        unit = "subjects"
    return unit + plan.strata_phrase


def _diagnose_weights(record: FitRecord, is_noisy: Mask) -> Iterator[str]:
    """Yield the notes on the intervals of the weights. `is_noisy` is blocks x components."""
    noisy_blocks = []
    for name, by_component in zip(record.model.blocks, is_noisy, strict=True):
        components = [record.component_names[h] for h in np.flatnonzero(by_component)]
        if components:
            noisy_blocks.append(f"{quote_label(name)} ({join_words(components)})")
    if noisy_blocks:
        yield (
            f"The weights of {join_first(noisy_blocks, 3, 'block')} are mostly noise, so their "
            "bias is uncertain. Their intervals show little more than the signs, and may cover "
            "less often than stated. Read the loadings instead."
        )
    if record.settings.sparse_blocks:
        yield (
            "Each replicate selects its own variables, so a sparse block's weights have a point "
            "mass at 0. The intervals of the weights and contributions may cover less often than "
            "stated, and the p-values only describe the replicates. To assess a selection, use "
            "rcpca.stability(result)."
        )


def _diagnose_contributions(record: FitRecord) -> Iterator[str]:
    """Yield a note if the contributions rest on correlations that wide blocks inflate."""
    settings = record.settings
    if len(settings.design.predictors) < 2:
        return
    max_columns = _MAX_COLUMNS_PER_ROW * len(record.rows)
    blocks = zip(
        record.model.blocks, settings.taus, record.pipeline.column_block_sizes, strict=True
    )
    overfitted = [
        quote_label(name)
        for name, tau, n_columns in blocks
        if n_columns > max_columns and (tau < 1 or not settings.rule.has_criterion)
    ]
    if overfitted:
        yield (
            "The intervals of the contributions are not reliable, and can miss most of the time. "
            f"With so many variables for the rows, {join_first(overfitted, 3, 'block')} can fit "
            "any consensus closely, a bias that is corrected only in Mode A without a scheme."
        )


def _diagnose_constants(rates: Array, level: float) -> Iterator[str]:
    """Yield a note if variables are constant in so many replicates that their intervals reach 0."""
    n_variables = int(np.sum(rates > (1 - level) / 2))
    if n_variables:
        yield (
            f"For {pluralize(n_variables, 'variable')}, so few rows differ from the rest that up "
            f"to {rates.max():.0%} of the replicates have none of them. The weight and loadings "
            "are 0 in such a replicate, so the intervals include 0: those rows are too few to "
            "establish an association."
        )


def _diagnose_swaps(record: FitRecord, match_counts: Array) -> list[str]:
    """Return a warning if the replicates often change the order of the components.

    Matching restores the order, which hides the uncertainty about it. `match_counts[h, k]` is the
    number of replicates whose component k was matched to the fit's component h.
    """
    names = record.component_names
    n_replicates = match_counts[0].sum()
    pairs = []
    for h in range(len(names) - 1):
        later = match_counts[h, h + 1 :]
        n_swaps = later.sum()
        if n_swaps > _MAX_SWAP_RATE * n_replicates and n_swaps >= _MIN_SWAPS:
            other = h + 1 + int(later.argmax())
            pairs.append(f"{names[h]} with {names[other]} ({n_swaps / n_replicates:.0%})")
    if not pairs:
        return []
    return [
        "The replicates often swap components of nearly equal strength: "
        f"{join_first(pairs, 3, 'pair')}. Another sample could mix them, so their intervals are "
        "too narrow. Interpret such components together, as one plane."
    ]
