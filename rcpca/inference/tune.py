"""rcpca.tune: choosing a model's options by how well it does on rows that it has not seen."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca._memory import members_within_memory, within_memory
from rcpca._text import count, series
from rcpca.errors import ConvergenceWarning, DataError, warn_each
from rcpca.inference import parallel as running
from rcpca.inference.analysis import text_table
from rcpca.inference.cross_validation import CrossValidation, Split, checked_folds, in_order
from rcpca.inference.metrics import Score
from rcpca.inference.parameter_grid import RANGES, Grid
from rcpca.report import fit_facts
from rcpca.report.document import Document, decimals, figure
from rcpca.report.summary import Summarised, Summary
from rcpca.spec.model import Model, is_multilevel
from rcpca.spec.values import write

_SHOWN = 15

WITHIN_SUBJECTS = "Only changes within subjects are scored, since a new subject's level is unknown."


class Choices(NamedTuple):
    """The columns that were varied, and the rows of the best and of the simplest candidate."""

    varied: list[str]
    best: int
    simplest: int


@members_within_memory
class Tuning(Summarised):
    """What `rcpca.tune` returns.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate, in the grid's order: the options that were varied, the `score`,
        its `std_error`, and its `rank`. An option for one block is headed like ``keep[gene]``. A
        candidate that failed in any fold has no score, and the reason in `failure`.
    metric : str
        What the score is: ``"RMSE"``, of which less is better, ``"balanced accuracy"``, or
        ``"correlation between blocks"``.
    best : Model
        The candidate with the best score; among equals, the simplest.
    simplest : Model
        Among those within one standard error of the best, the one with the fewest components, then
        the fewest variables, then the largest tau.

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
        grid: Grid,
        scored: pd.DataFrame,
        score: Score,
        widths: Sequence[int],
        validation: Sequence[tuple[str, str]],
        warnings: Sequence[str] = (),
    ) -> None:
        self.table, self.metric = grid.table.join(scored), score.name
        self._axes, self._validation, self._warnings = grid.axes, validation, warnings
        self._meaning, self._sign = score.meaning, score.sign
        self._has_unequal_classes = score.has_unequal_classes
        losses = -score.sign * scored["score"].to_numpy()

        def simplest_within(margin: float) -> int:
            close = np.flatnonzero(losses <= np.nanmin(losses) + margin).tolist()
            return int(min(close, key=lambda k: (grid.complexity(k, widths), losses[k])))

        best = simplest_within(0)
        simplest = simplest_within(scored["std_error"].iloc[best])
        self._choices = Choices([axis.name for axis in grid.axes], best, simplest)
        self.best, self.simplest = grid.models[best], grid.models[simplest]

    def summary(self) -> Summary:
        """Return the report: the best candidates, best first."""
        varied, best, simplest = self._choices
        records = self.table.to_dict("records")
        order = np.argsort(-self._sign * self.table["score"].to_numpy(), kind="stable").tolist()
        shown = list(dict.fromkeys([best, *order[:_SHOWN], simplest]))
        number = figure if self._sign < 0 else decimals
        marks = {simplest: "simplest", best: "best, simplest" if best == simplest else "best"}
        columns = [(name, [write(records[k][name]) for k in shown]) for name in varied]
        columns += [
            ("score", [number(records[k]["score"]) for k in shown]),
            ("std error", [number(records[k]["std_error"]) for k in shown]),
            ("", [marks.get(k, "") for k in shown]),
        ]
        caption = "Candidates, best first"
        if len(shown) < len(records):
            caption += f" ({len(shown)} of {len(records):,})"
        facts = [
            ("Best", fit_facts.brief_spec(self.best)),
            ("Simplest", "the same" if simplest == best else fit_facts.brief_spec(self.simplest)),
            *self._validation,
        ]
        table, alerts = text_table(caption, columns, len(varied)), about_failures(self.table)
        return Summary(Document("Tuning", alerts, facts, [table], list(self._notes())))

    def _notes(self) -> Iterator[str]:
        yield from self._warnings
        best = self.table.iloc[self._choices.best]
        yield (
            f"The score is {self._meaning}, on held-out rows. The best score is a little "
            "flattering, because it was picked as the best."
            + ("" if self.best.response is None else " rcpca.validate gives one that is not.")
        )
        if is_multilevel(self.best) and self._sign < 0:
            yield WITHIN_SUBJECTS
        if self._has_unequal_classes:
            yield (
                "The levels are unequally common, and a fit's calibrated predictions favour the "
                "common ones more than those scored here. Under priors=equal they are the same, "
                "and suit this score best. rcpca.validate scores either."
            )
        if self.best.response is None and any(axis.option == "ncomp" for axis in self._axes):
            yield "It is averaged over the most components tried; one that is lacking counts as 0."
        close = int(np.sum(self._sign * (best["score"] - self.table["score"]) <= best["std_error"]))
        if close > 1:
            yield (
                f"{close} candidates are within one standard error of the best. The simplest of "
                "them has the fewest components, then the fewest variables, then the largest tau."
            )
        for axis in self._axes:  # a value that ends the grid, if values beyond it are allowed
            value, tried = best[axis.name], {v for v in axis.values if not isinstance(v, str)}
            is_at_an_end = len(tried) > 1 and value in (min(tried), max(tried))
            if is_at_an_end and value not in RANGES[axis.option]:
                yield (
                    f"The best {axis.name}, {value:g}, is at the edge of the grid, so a "
                    f"{'smaller' if value == min(tried) else 'larger'} one may do better. Try some."
                )


def choices_of(tuning: Tuning) -> Choices:
    """Return what a plot needs to know of a tuning, besides its table."""
    return tuning._choices


def about_failures(table: pd.DataFrame) -> list[str]:
    """Return a sentence on the candidates that failed, if any did."""
    failures = table["failure"][table["failure"] != ""].value_counts()
    if failures.empty:
        return []
    why = series([f"for {times} {reason}" for reason, times in failures.items()])
    return [f"{count(int(failures.sum()), 'candidate')} failed in some fold: {why}."]


@within_memory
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
) -> Tuning:
    """Score every combination of the given values by cross-validation.

    With a response the score is that of its held-out predictions: the root mean square error, or
    for categories the balanced accuracy, in stratified folds. Without one it is the correlation
    between the components of two linked blocks, averaged over those pairs and the components.
    The best score flatters; `validate` gives one that does not.

    Parameters
    ----------
    spec, data, **options
        As for `fit`.
    tau, m, tau_super, keep, sparsity, ncomp
        Lists of values to try. As in a spec, `tau` is for the terms that have no mode, and `keep`
        or `sparsity` for the terms S(...). Each of those three may be a mapping from block to list.
        A bound for each component is one value, as in ``keep=["c(20, 10)", "c(10, 5)"]``.
    cv, repeats
        The number of folds, and of splits into them. Scaling, imputation, any estimate of tau and
        the selection of variables are learnt without the fold.
    groups
        Rows that must be held out together, besides those of one `subject`: a Series matched by
        label, a sequence in order, or the name of a column of the data or its metadata. A
        column that is named here is no variable, and ``.`` leaves it out. This is not the option
        of that name, which goes in the spec; give both to hold out one study at a time.
    seed, n_jobs
        The seed splits the rows. `n_jobs` is joblib's.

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
    seed, n_jobs = running.check(seed, n_jobs)
    cv, repeats = checked_folds(cv, repeats)
    candidates = {
        "tau": tau,
        "m": m,
        "tau_super": tau_super,
        "keep": keep,
        "sparsity": sparsity,
        "ncomp": ncomp,
    }
    validation = CrossValidation.of("tune", spec, data, candidates, options, groups)
    splits = validation.splits(cv, repeats, seed)
    folds = [fold for split in splits for fold in split]
    outcomes = running.run(
        lambda k, _: validation.outcomes(folds[k]), len(folds), 1, seed, n_jobs, "folds"
    )
    tuning = tuning_of(validation, splits, outcomes, seed)
    warn_each(about_failures(tuning.table), ConvergenceWarning)
    return tuning


def tuning_of(
    validation: CrossValidation,
    splits: list[Split],
    by_fold: Iterable[list[Array | str]],
    seed: int,
) -> Tuning:
    """Rank the candidates by the `outcomes` of all the splits' folds."""
    rows = []
    for outcomes in zip(*by_fold, strict=True):
        if reasons := [outcome for outcome in outcomes if isinstance(outcome, str)]:
            rows.append((np.nan, np.nan, reasons[0]))
        else:
            rows.append(
                (*validation.scored(validation.score, splits, in_order(splits, outcomes)), "")
            )
    scored = pd.DataFrame(rows, columns=["score", "std_error", "failure"])
    if scored["score"].isna().all():
        raise DataError(
            f"every candidate failed in some fold: {scored['failure'][0]}. Try a tau above 0, "
            "fewer components, or other folds."
        )
    ranks = (validation.score.sign * scored["score"]).rank(ascending=False, method="min")
    scored.insert(2, "rank", ranks.astype("Int64"))
    facts = [("Validation", validation.in_words(splits, seed)), ("Unit", validation.unit)]
    return Tuning(
        validation.grid, scored, validation.score, validation.widths, facts, validation.warnings
    )
