"""rcpca.tune: choose a model's options by a cross-validated grid search."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca._memory import members_report_memory_error, reports_memory_error
from rcpca._text import join_words, pluralize
from rcpca.errors import ConvergenceWarning, DataError, warn_each
from rcpca.inference.cross_validation import (
    MULTILEVEL_NOTE,
    CrossValidation,
    FoldDesign,
    Partition,
    check_cv_and_repeats,
    flatten_folds,
    pool_folds,
)
from rcpca.inference.original import keeps_original
from rcpca.inference.parallel import check_seed_and_n_jobs, run_tasks
from rcpca.inference.parameter_grid import TUNABLE_RANGES, Complexity, GridAxis, ParameterGrid
from rcpca.model.metrics import Metric
from rcpca.report.document import (
    Document,
    TextTable,
    format_decimal,
    format_number,
    table_from_columns,
)
from rcpca.report.fit_facts import abbreviate_spec
from rcpca.report.summary import Summary, SummaryMixin
from rcpca.spec.model import Model, is_multilevel
from rcpca.spec.values import format_spec_value

_MAX_SHOWN_CANDIDATES = 15


@reports_memory_error
def tune(
    spec: str | Model,
    data: object,
    *,
    tau: object = None,
    m: object = None,
    tau_super: object = None,
    keep: object = None,
    sparsity: object = None,
    ncomp: object = None,
    cv: int = 5,
    repeats: int = 1,
    groups: object = None,
    seed: int = 0,
    n_jobs: int | None = None,
    **options: object,
) -> "Tuning":
    """Score every combination of the given values by cross-validation.

    With a response the score is that of its held-out predictions: the root mean square error, or
    for classes the balanced accuracy under equal priors, in stratified folds. Without one it is the
    correlation between the components of two linked blocks, averaged over pairs and components.
    The best score is optimistically biased; `validate` avoids that by nested cross-validation.

    Parameters
    ----------
    spec, data, **options
        As for `fit`.
    tau, m, tau_super, keep, sparsity, ncomp
        Lists of values to try. As in a spec, `tau` is for the terms that have no mode, and `keep`
        or `sparsity` for the terms S(...). Each of those three may be a mapping from block to list.
        A bound for each component is one value, as in ``keep=["c(20, 10)", "c(10, 5)"]``.
    cv, repeats
        The number of folds, and how often the rows are split into them. Scaling, imputation, any
        estimate of tau and the selection of variables use only each fold's training rows.
    groups
        Rows that must be held out together, besides those of one `subject`: a Series matched by
        label, a sequence in order, or the name of a column of the data or its metadata. A
        column that is named here is not a variable, and ``.`` excludes it. This is not the option
        of that name, which goes in the spec; give both to hold out one study at a time.
    seed, n_jobs
        The random seed that splits the rows, and joblib's number of workers.

    Returns
    -------
    Tuning
        The score of each candidate. Its `best` and `simplest` are ready for `fit`.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> tuning = rcpca.tune("diet ~ S(., keep=5) | scale=true", mice, ncomp=[1, 3])
    >>> print(tuning.best)
    diet ~ S(., keep=5) | ncomp=3, scale=true
    """
    seed, n_jobs = check_seed_and_n_jobs(seed, n_jobs)
    cv, repeats = check_cv_and_repeats(cv, repeats)
    candidates = {
        "tau": tau,
        "m": m,
        "tau_super": tau_super,
        "keep": keep,
        "sparsity": sparsity,
        "ncomp": ncomp,
    }
    validator = CrossValidation.from_arguments("tune", spec, data, candidates, options, groups)
    partitions = validator.split(cv, repeats, seed)
    validator = validator.compress_folds(partitions)
    folds = flatten_folds(partitions)
    outcomes = run_tasks(
        lambda k, _: validator.predict_fold(folds[k]), len(folds), 1, seed, n_jobs, "folds"
    )
    scores = score_candidates(validator, partitions, outcomes)
    facts = [
        ("Validation", validator.describe_folds(partitions, seed)),
        ("Unit", validator.describe_unit()),
    ]
    choices = choose_candidates(validator, scores)
    warn_each(_describe_failures(scores), ConvergenceWarning)
    design = validator.get_design(partitions, seed)
    return Tuning(
        validator.grid, scores, validator.metric, choices, design, facts, validator.warnings
    )


def score_candidates(
    validator: CrossValidation,
    partitions: list[Partition],
    fold_outcomes: Iterable[list[Array | str]],
) -> pd.DataFrame:
    """Return each candidate's `score`, `std_error`, `rank` and reason for any `failure`.

    `fold_outcomes` has the output of `CrossValidation.predict_fold` for each fold.
    """
    rows = []
    for outcomes in zip(*fold_outcomes, strict=True):
        reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
        if reasons:
            rows.append((np.nan, np.nan, reasons[0]))
        else:
            score = validator.score(validator.metric, partitions, pool_folds(partitions, outcomes))
            rows.append((score.value, score.std_error, ""))
    scores = pd.DataFrame(rows, columns=["score", "std_error", "failure"])
    if scores["score"].isna().all():
        raise DataError(
            f"every candidate failed in some fold: {scores['failure'][0]}. Try a tau above 0, "
            "fewer components, or other folds."
        )
    ranks = (validator.metric.sign * scores["score"]).rank(ascending=False, method="min")
    scores.insert(2, "rank", ranks.astype("Int64"))
    return scores


class TuningChoices(NamedTuple):
    """The candidates that a tuning selected.

    Attributes
    ----------
    varied_options : the columns of `Tuning.table` that define the candidates.
    best, simplest : the positions of those two candidates in the table.
    n_near_best : the number of candidates within one standard error of the best.
    """

    varied_options: list[str]
    best: int
    simplest: int
    n_near_best: int


def choose_candidates(validator: CrossValidation, scores: pd.DataFrame) -> TuningChoices:
    """Select the best candidate, and the simplest by the one-standard-error rule."""
    grid = validator.grid
    losses = -validator.metric.sign * scores["score"].to_numpy()
    min_loss = np.nanmin(losses)

    def sort_key(candidate: int) -> tuple[Complexity, float]:
        return grid.compute_complexity(candidate, validator.block_sizes), losses[candidate]

    tied_for_best = np.flatnonzero(losses <= min_loss).tolist()
    best = min(tied_for_best, key=sort_key)
    near_best = np.flatnonzero(losses <= min_loss + scores["std_error"].iloc[best]).tolist()
    simplest = min(near_best, key=sort_key)
    return TuningChoices([axis.name for axis in grid.axes], best, simplest, len(near_best))


@members_report_memory_error
@keeps_original
class Tuning(SummaryMixin):
    """The cross-validated scores of the candidate models, as `rcpca.tune` returns them.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate, in the grid's order: the options that were varied, the `score`,
        its `std_error`, and its `rank`. An option for one block is headed like ``keep[gene]``. A
        candidate that failed in any fold has no score, and the reason in `failure`.
    metric : str
        What the score is: ``"RMSE"``, for which lower is better, ``"balanced accuracy"``, or
        ``"correlation between blocks"``.
    best : Model
        The candidate with the best score; in a tie, the simplest.
    simplest : Model
        Among the candidates within one standard error of the best, the one with the fewest
        components, then the fewest variables, then the largest tau.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> tuning = rcpca.tune("super ~ . | scale=true", wine, tau=[0.1, 1])
    >>> tuning.metric, tuning.table["rank"].tolist()
    ('correlation between blocks', [1, 2])
    """

    def __init__(
        self,
        grid: ParameterGrid,
        scores: pd.DataFrame,
        metric: Metric,
        choices: TuningChoices,
        design: FoldDesign,
        facts: Sequence[tuple[str, str]],
        data_warnings: Sequence[str],
    ) -> None:
        self.table = grid.table.join(scores)
        self.metric = metric.name
        self.best = grid.models[choices.best]
        self.simplest = grid.models[choices.simplest]
        self._axes = grid.axes
        self._choices = choices
        self._design = design
        self._facts = facts
        self._data_warnings = data_warnings
        # The metric itself is not kept, since it holds the response.
        self._metric_definition = metric.definition
        self._metric_sign = metric.sign
        self._has_imbalanced_classes = metric.has_imbalanced_classes

    def summary(self) -> Summary:
        """Return the report: the best candidates, best first."""
        is_same = self._choices.simplest == self._choices.best
        facts = [
            ("Best", abbreviate_spec(self.best)),
            ("Simplest", "the same" if is_same else abbreviate_spec(self.simplest)),
            *self._facts,
        ]
        warnings = _describe_failures(self.table)
        notes = list(self._generate_notes())
        return Summary(Document("Tuning", warnings, facts, [self._format_candidates()], notes))

    def _format_candidates(self) -> TextTable:
        """Return the summary's table of the top candidates, and of the simplest."""
        choices = self._choices
        losses = -self._metric_sign * self.table["score"].to_numpy()
        top = np.argsort(losses, kind="stable")[:_MAX_SHOWN_CANDIDATES].tolist()
        shown = list(dict.fromkeys([choices.best, *top, choices.simplest]))
        table = self.table.iloc[shown]
        marks = {choices.best: "best", choices.simplest: "simplest"}
        if choices.best == choices.simplest:
            marks = {choices.best: "best, simplest"}
        format_score = format_number if self._metric_sign < 0 else format_decimal
        columns: list[tuple[str, Iterable[str]]] = [
            *(
                (name, map(format_spec_value, table[name].tolist()))
                for name in choices.varied_options
            ),
            ("score", map(format_score, table["score"])),
            ("std error", map(format_score, table["std_error"])),
            ("", [marks.get(candidate, "") for candidate in shown]),
        ]
        caption = "Candidates, best first"
        if len(table) < len(self.table):
            caption += f" ({len(table)} of {len(self.table):,})"
        return table_from_columns(caption, columns, len(choices.varied_options))

    def _generate_notes(self) -> Iterator[str]:
        """Yield the summary's notes."""
        yield from self._data_warnings
        has_response = self.best.response is not None
        note = (
            f"The score is {self._metric_definition}, on held-out rows. The best score has a small "
            "optimistic bias, because it was selected as the best."
        )
        if has_response:
            note += " rcpca.validate avoids that by nested cross-validation."
        yield note
        if is_multilevel(self.best) and self._metric_sign < 0:
            yield MULTILEVEL_NOTE
        if self._has_imbalanced_classes:
            yield (
                "The classes are imbalanced. The score treats them as equally common, as a fit "
                "does under priors=equal; otherwise its predictions favour the common ones. "
                "rcpca.validate scores either."
            )
        if not has_response and any(axis.option == "ncomp" for axis in self._axes):
            yield (
                "The score is averaged over the largest ncomp tried; a component that a candidate "
                "lacks counts as 0."
            )
        if self._choices.n_near_best > 1:
            yield (
                f"{self._choices.n_near_best} candidates are within one standard error of the "
                "best. The simplest of them has the fewest components, then the fewest variables, "
                "then the largest tau."
            )
        best = self.table.iloc[self._choices.best]
        for axis in self._axes:
            value = best[axis.name]
            tried = {v for v in axis.values if not isinstance(v, str)}
            is_at_edge = len(tried) > 1 and value in (min(tried), max(tried))
            if is_at_edge and value not in TUNABLE_RANGES[axis.option]:  # the grid can be extended
                direction = "smaller" if value == min(tried) else "larger"
                yield (
                    f"The best {axis.name}, {value:g}, is at the edge of the grid, so a "
                    f"{direction} one may do better. Try some."
                )


def get_choices(tuning: Tuning) -> TuningChoices:
    """Return which candidates a tuning selected."""
    return tuning._choices


def get_tuning_design(tuning: Tuning) -> tuple[Sequence[GridAxis], FoldDesign]:
    """Return the options that a tuning varied, and its folds."""
    return tuning._axes, tuning._design


def _describe_failures(scores: pd.DataFrame) -> list[str]:
    """Return a warning on the candidates that failed, or an empty list if none did."""
    failures = scores["failure"][scores["failure"] != ""].value_counts()
    if failures.empty:
        return []
    reasons = join_words([f"for {n} {reason}" for reason, n in failures.items()])
    return [f"{pluralize(int(failures.sum()), 'candidate')} failed in some fold: {reasons}."]
