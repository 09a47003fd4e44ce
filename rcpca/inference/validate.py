"""rcpca.validate: how well the whole procedure predicts rows that no part of it has seen."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from rcpca._arguments import flag
from rcpca._linalg import Array, Positions
from rcpca._memory import members_within_memory, require_memory, within_memory
from rcpca._text import count, listing, show, text_of
from rcpca.data.schema import Encoding
from rcpca.engine import RefitError
from rcpca.errors import ConvergenceWarning, DataError, SpecError, warn, warn_each
from rcpca.inference import parallel as running
from rcpca.inference.analysis import text_table
from rcpca.inference.cross_validation import (
    CrossValidation,
    Split,
    checked_folds,
    in_order,
    sample_and_held_out,
)
from rcpca.inference.metrics import OfPredictions, scores_beside
from rcpca.inference.parameter_grid import RANGES
from rcpca.inference.resampling import Fold
from rcpca.inference.tune import WITHIN_SUBJECTS, choices_of, tuning_of
from rcpca.model.calibration import Calibration
from rcpca.model.prediction import Temperature
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.report import fit_facts
from rcpca.report.document import Document, TextTable, cut_caption, decimals, figure
from rcpca.report.prediction_tables import confusion_tables
from rcpca.report.summary import Summarised, Summary
from rcpca.spec.model import Model, with_predictors
from rcpca.spec.values import write

# So that leaving one row out at a time does not take the square of their number in refits.
_MOST_INNER_FOLDS = 10


class Predicted(NamedTuple):
    """A candidate's predictions of a fold, and those without any predictor.

    `uncalibrated` is the reason why its probabilities have no temperature, if they should.
    """

    candidate: int
    expected: Array
    guessed: Array
    uncalibrated: str | None


@dataclass(frozen=True)
class Procedure:
    """`simplest` chooses that candidate in each fold, in place of the best."""

    validation: CrossValidation
    splits: list[Split]
    simplest: bool
    seed: int
    n_jobs: int | None

    @cached_property
    def folds(self) -> list[Fold]:
        """Those of all the splits."""
        return [fold for split in self.splits for fold in split]

    def with_all_predictors(self) -> list[Predicted]:
        """Return the predictions of each fold, or raise a DataError."""
        return list(running.run(self._whole, len(self.folds), 1, self.seed, self.n_jobs, "folds"))

    def with_only(
        self, sets: Sequence[Sequence[int]], chosen: Sequence[int]
    ) -> list[list[Array | str]]:
        """Refit each fold's `chosen` candidate to sets of predictors. Text says why one failed."""
        task, folds = _Parts(self, sets, chosen), len(self.folds)
        found = list(running.run(task, len(sets) * folds, 1, self.seed, self.n_jobs, "refits"))
        return [found[start : start + folds] for start in range(0, len(found), folds)]

    def predicted(self, fold: Fold, candidate: int, only: Sequence[int] | None = None) -> Predicted:
        """Fit a candidate without a fold, and predict that; or raise a RefitError.

        With `only` some predictors, there are no more components than those hold.
        """
        sampler, widths = self.validation.sampler, self.validation.widths
        model = self.validation.grid.spelled[candidate]
        if only is not None:
            model, widths = with_predictors(model, only), [widths[b] for b in (0, *only)]
            raw, pipeline = sampler.raw.of_blocks([0, *only]), sampler.fit.of_blocks([0, *only])
            sampler = Sampler(raw, model, pipeline, in_folds=True)
        sample, held_out = sample_and_held_out(sampler, fold)
        refit = sample.fit_anew(model, widths, fewer_will_do=only is not None)
        predictor = sample.predictor(model, refit)
        new = sample.prepare(held_out, predictor.fitted.predictors)
        temperatures: list[Temperature] = []
        uncalibrated = None
        if predictor.target(0).encoding.categories:
            calibration = Calibration(predictor, 0, sample.prepared, sampler, fold.training, widths)
            try:
                temperatures = calibration.temperatures(for_rows=new)
            except (RefitError, DataError) as error:
                uncalibrated = str(error).removesuffix(".")
        expected = predictor.expected(0, new, temperatures)
        return Predicted(candidate, expected, predictor.guessed(0, new), uncalibrated)

    def _whole(self, k: int, _: np.random.Generator) -> Predicted:
        fold = self.folds[k]
        try:
            return self.predicted(fold, self._choose(fold.training))
        except RefitError as error:
            raise DataError(
                f"the fit failed in some fold: {error}. Try a tau above 0, fewer components, or "
                "other folds."
            ) from None

    def _choose(self, rows: Positions) -> int:
        validation = self.validation
        if len(validation.grid.models) == 1:
            return 0
        units = rows if validation.together is None else np.unique(validation.together[rows])
        cv = max(2, min(len(self.splits[0]), len(units), _MOST_INNER_FOLDS))
        try:
            splits = validation.splits(cv, 1, self.seed, rows)
            tuning = tuning_of(validation, splits, map(validation.outcomes, splits[0]), self.seed)
        except DataError as error:
            raise DataError(f"in tuning on the rows that a fold leaves, {error}") from None
        return choices_of(tuning).simplest if self.simplest else choices_of(tuning).best


@dataclass(frozen=True)
class _Parts:
    """Predicts one fold from one set of predictors."""

    procedure: Procedure
    sets: Sequence[Sequence[int]]
    chosen: Sequence[int]

    def __call__(self, index: int, _: np.random.Generator) -> Array | str:
        which, k = divmod(index, len(self.chosen))
        try:
            fold = self.procedure.folds[k]
            return self.procedure.predicted(fold, self.chosen[k], self.sets[which]).expected
        except RefitError as error:
            return str(error)


# With more predictors than this, the summary leaves `by_block` until it is asked for.
_MOST_BLOCKS = 8

_MOST_CHOICES = 8


class HeldOut(NamedTuple):
    """The response's variables in all the rows, each repeat's predictions, and the rows."""

    encoding: Encoding
    observed: Array
    expected: list[Array]
    shares: Array
    labels: pd.Index


@members_within_memory
class Validation(Summarised):
    """What `rcpca.validate` returns. Every row was predicted by a fit that had not seen it.

    Attributes
    ----------
    scores : DataFrame
        The `balanced_accuracy`, `accuracy`, `auc` and `log_loss` of classes, or else `rmse` and
        `r2`: each one's `estimate`, its `std_error`, and what `guessing` scores without the
        predictors. Rows count by their weights, and the repeats are averaged.
    predictions : DataFrame
        Rows x the response's columns, under the rows' labels; one repeat after the other.
    observed : DataFrame
        The response in the same rows.
    probabilities : DataFrame
        The same rows x levels; None if the response has no categories.
    confusion : DataFrame
        Those rows, counted by observed x predicted level; None likewise. With several categorical
        columns, the levels here and in `probabilities` are (column, level).
    chosen : DataFrame
        (Repeat, fold) x the options that were tuned: what was chosen without that fold.
    model : Model
        The spec with its options, before any tuning.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> validation = rcpca.validate("genotype ~ S(., keep=3) | scale=true", mice)
    >>> validation.scores.loc["auc"].round(2).to_dict()
    {'estimate': 1.0, 'std_error': 0.0, 'guessing': 0.5}
    """

    def __init__(self, procedure: Procedure, first: OfPredictions, folds: list[Predicted]) -> None:
        validation, splits, target = procedure.validation, procedure.splits, first.target
        self._procedure, self._folds, self._first = procedure, folds, first
        self._scores, self.model = scores_beside(first), validation.asked
        expected, guessed = in_order(splits, [f.expected for f in folds]), self._guessed()
        rows = []
        for score in self._scores.values():
            guessing, _ = validation.scored(score, splits, guessed)
            rows.append((*validation.scored(score, splits, expected), guessing))
        index = pd.Index(list(self._scores), name="score")
        self.scores = pd.DataFrame(rows, index, ["estimate", "std_error", "guessing"])

        positions = np.tile(np.arange(len(first.observed)), len(splits))
        raw, encoding = validation.sampler.raw, target.encoding
        labels, observed = raw.labels[positions], first.observed[positions]
        values = np.vstack(expected)
        self._held_out = HeldOut(encoding, first.observed, expected, raw.rows.shares, raw.labels)
        self.predictions = encoding.table(values, labels)
        self.observed = encoding.table(observed, labels)
        self._confusions = [encoding.confusion(observed, values, j) for j in encoding.categories]
        self.probabilities: pd.DataFrame | None = None
        self.confusion: pd.DataFrame | None = None
        if encoding.categories:
            levels = rows_by = columns_by = target.levels
            self.probabilities = pd.DataFrame(values[:, encoding.indicators], labels.copy(), levels)
            if levels.nlevels == 1:
                rows_by, columns_by = levels.rename("observed"), levels.rename("predicted")
            counts = block_diag(*self._confusions).astype(int)
            self.confusion = pd.DataFrame(counts, rows_by, columns_by)

        numbers = [range(1, len(splits) + 1), range(1, len(splits[0]) + 1)]
        self.chosen = validation.grid.table.iloc[[f.candidate for f in folds]].set_axis(
            pd.MultiIndex.from_product(numbers, names=["repeat", "fold"])
        )

    @cached_property
    def by_block(self) -> pd.DataFrame:
        """Predictors x the first score with each `alone`, and `without` it.

        Each is of refits to the same folds, with what each fold chose. They are made on first use.
        """
        procedure, names = self._procedure, self._first.model.blocks
        validation, splits = procedure.validation, procedure.splits
        predictors = tuple(range(1, len(names)))
        pairs = [((b,), tuple(k for k in predictors if k != b)) for b in predictors]
        first = self.scores.iloc[0]
        scores = {predictors: first["estimate"], (): first["guessing"]}
        sets = list(dict.fromkeys(each for pair in pairs for each in pair if each not in scores))
        refits = procedure.with_only(sets, [f.candidate for f in self._folds]) if sets else []
        for given, by_fold in zip(sets, refits, strict=True):
            if reasons := [outcome for outcome in by_fold if isinstance(outcome, str)]:
                blocks = listing([names[b] for b in given])
                warn(f"There is no score for {blocks}: in a fold {reasons[0]}.", ConvergenceWarning)
                scores[given] = np.nan
            else:
                outcomes = in_order(splits, list(map(np.asarray, by_fold)))
                scores[given], _ = validation.scored(self._first, splits, outcomes)
        rows = [[scores[alone], scores[without]] for alone, without in pairs]
        return pd.DataFrame(rows, pd.Index(names[1:], name="block"), ["alone", "without"])

    def summary(self) -> Summary:
        """Return the report: the scores beside guessing, the errors, and what each block adds."""
        procedure, names = self._procedure, [score.name for score in self._scores.values()]
        facts = [
            ("Spec", fit_facts.brief_spec(self.model)),
            ("Folds", procedure.validation.in_words(procedure.splits, procedure.seed)),
            ("Unit", procedure.validation.unit),
        ]
        if (candidates := len(procedure.validation.grid.models)) > 1:
            which = "simplest within one standard error" if procedure.simplest else "best"
            facts.append(("Tuning", f"in each fold, the {which} of {candidates:,} candidates"))
        columns = [
            (name.replace("_", " "), list(map(self._number, self.scores.index, values)))
            for name, values in zip(self.scores.columns, self.scores.to_numpy().T, strict=True)
        ]
        tables = [text_table("Scores of the held-out rows", [("score", names), *columns])]
        whose = "held-out rows" + (" of all the repeats" if len(procedure.splits) > 1 else "")
        tables += confusion_tables(self._first.target.encoding, self._confusions, whose)
        if 1 < len(self._first.model.blocks) - 1 <= _MOST_BLOCKS:
            tables.append(self._blocks())
        if candidates > 1:
            tables.append(self._choices())
        alerts = about_folds(self._folds)
        return Summary(Document("Validation", alerts, facts, tables, list(self._notes())))

    def _guessed(self) -> list[Array]:
        """Without groups or covariates the guess is the same for every row, whatever its fold."""
        raw, first = self._procedure.validation.sampler.raw, self._first
        if raw.context.adjusts:
            return in_order(self._procedure.splits, [fold.guessed for fold in self._folds])
        guess, encoding = raw.rows.shares @ first.observed, first.target.encoding
        if first.model.options.priors == "equal":
            for place in (encoding.places[j] for j in encoding.categories):
                even = np.sign(guess[place]) + 1e-12 * guess[place]  # the commonest wins the tie
                guess[place] = even / even.sum()
        return [np.tile(guess, (len(raw), 1))]

    @staticmethod
    def _number(score: str, value: float) -> str:
        return figure(value) if score == "rmse" else decimals(value)

    def _blocks(self) -> TextTable:
        table, first = self.by_block, self.scores.index[0]
        columns = [(name, [self._number(first, v) for v in table[name]]) for name in table.columns]
        caption = f"The {self._first.name} with each block alone, and without it"
        return text_table(caption, [("block", list(map(text_of, table.index))), *columns])

    def _choices(self) -> TextTable:
        times = Counter(fold.candidate for fold in self._folds)
        candidates = self._procedure.validation.grid.table.to_dict("records")
        rows = [
            [*map(write, candidates[k].values()), f"{folds:,}"]
            for k, folds in times.most_common(_MOST_CHOICES)
        ]
        caption = cut_caption("What the folds chose", "commonest", len(rows), len(times))
        return TextTable(caption, [*self.chosen.columns, "folds"], rows, self.chosen.shape[1])

    def _notes(self) -> Iterator[str]:
        validation, first = self._procedure.validation, self._first
        yield from validation.warnings
        yield " ".join(f"The {each.name} is {each.meaning}." for each in self._scores.values())
        if validation.sampler.raw.context.adjusts:
            yield "Guessing goes by the groups and the covariates alone."
        if validation.sampler.raw.context.is_multilevel and "rmse" in self._scores:
            yield WITHIN_SUBJECTS
        yield from doubts_about(self)
        if first.has_unequal_classes:
            yield (
                "Rare levels are seldom predicted. To find more of them, at the price of more "
                "false alarms, use priors=equal."
            )
        if lone := self._levels_never_fitted():
            yield (
                f"The rows of {listing(lone)} were all in one fold, so no fit could predict them. "
                "That inflates the log loss. Merge such levels, or leave them out."
            )
        if len(first.model.blocks) - 1 > _MOST_BLOCKS:
            yield "by_block has the first score with each block alone, and without it."
        yield (
            "The scores are for new rows from the same source. They flatter if variables or specs "
            "were chosen on these rows beforehand, or if related rows fell into different folds."
        )

    def _levels_never_fitted(self) -> list[object]:
        target = self._first.target
        present = self._first.observed[:, target.encoding.indicators] > 0
        lacking = [~present[fold.training].any(axis=0) for fold in self._procedure.folds]
        return list(target.levels[np.any(lacking, axis=0)]) if present.size else []


def doubts_about(validation: Validation) -> list[str]:
    """Return a sentence if the predictions are no better than guessing."""
    telling = "auc" if "auc" in validation.scores.index else "r2"
    estimate, error, guessing = validation.scores.loc[telling].to_numpy()
    if estimate - guessing > 2 * error:
        return []
    return [
        f"The {telling.upper()} is not two standard errors above guessing, so these rows do not "
        "show that the blocks predict the response."
    ]


def is_of_another_spec(validation: Validation, record: FitRecord) -> bool:
    """Whether a fit is none of the candidates that were validated."""
    grid = validation._procedure.validation.grid
    return {str(record.asked), str(record.model)}.isdisjoint(map(str, grid.models + grid.spelled))


def held_out_of(validation: Validation) -> HeldOut:
    """Return the arrays behind its tables."""
    return validation._held_out


def about_folds(folds: list[Predicted]) -> list[str]:
    """Return a sentence on the folds whose probabilities could not be calibrated, if any."""
    if not (reasons := [fold.uncalibrated for fold in folds if fold.uncalibrated]):
        return []
    return [
        f"In {len(reasons):,} of {count(len(folds), 'fold')} the probabilities are not calibrated, "
        f"since in a refit {reasons[0]}. Add rows, or fit a simpler model."
    ]


@within_memory
def validate(
    spec: str | Model,
    data: object,
    cv: int = 5,
    repeats: int = 1,
    seed: int = 0,
    *,
    groups: object = None,
    simplest: bool = False,
    n_jobs: int | None = None,
    **candidates: object,
) -> Validation:
    """Estimate how well a response will be predicted in new rows, by cross-validation.

    Everything is done again without each fold: the preparation, any tuning, the selection of
    variables, and the calibration of probabilities. So these are the scores to publish, which the
    best score of `tune` is not.

    Parameters
    ----------
    spec, data
        As for `fit`. The spec must have a response.
    cv, repeats
        The number of folds, and of splits into them. Folds are stratified as in `tune`.
    seed, n_jobs
        The seed splits the rows, and the numbers depend on it alone. `n_jobs` is joblib's.
    groups
        Rows that must be held out together, as for `tune`; in the tuning within each fold too.
    simplest
        Whether each fold's tuning takes its `simplest` candidate, in place of its `best`.
    **candidates
        Values to try for `tau`, `m`, `tau_super`, `keep`, `sparsity` or `ncomp`, as for `tune`.
        They are tuned within each fold, on `cv` folds of its own but at most 10. Any other option
        takes one value, as for `fit`.

    Returns
    -------
    Validation
        The scores beside guessing, and each row's held-out prediction.

    Warns
    -----
    ConvergenceWarning
        The probabilities of some fold could not be calibrated.

    References
    ----------
    Varma, S. and Simon, R. (2006). Bias in error estimation when using cross-validation for model
    selection. BMC Bioinformatics 7, 91.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> validation = rcpca.validate("genotype ~ . | scale=true", mice, cv=3, ncomp=[1, 2])
    >>> validation.scores.index.tolist()
    ['balanced_accuracy', 'accuracy', 'auc', 'log_loss']
    """
    seed, n_jobs = running.check(seed, n_jobs)
    cv, repeats = checked_folds(cv, repeats)
    simplest = flag("simplest", simplest)
    tuned = {option: candidates.pop(option, None) for option in RANGES}
    validation = CrossValidation.of("validate", spec, data, tuned, candidates, groups)
    score = validation.score
    if not isinstance(score, OfPredictions) or not score.observed.size:
        raise SpecError(
            f"the response {show(validation.asked.response)} is a matrix between the rows, so it "
            "has no variables to predict. Use rcpca.permutation_test."
        )
    require_memory(
        4 * score.observed.size * repeats,
        f"the predictions of {count(repeats, 'repeat')}",
        "Use fewer repeats.",
    )
    procedure = Procedure(validation, validation.splits(cv, repeats, seed), simplest, seed, n_jobs)
    folds = procedure.with_all_predictors()
    warn_each(about_folds(folds), ConvergenceWarning)
    return Validation(procedure, score, folds)
