"""The labelled outcome of a validation."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from rcpca._linalg import Array
from rcpca._memory import members_within_memory
from rcpca._text import count, listing, text_of
from rcpca.data.schema import Encoding
from rcpca.errors import ConvergenceWarning, warn
from rcpca.inference.analysis import text_table
from rcpca.inference.tune.folds import in_order
from rcpca.inference.tune.result import WITHIN_SUBJECTS
from rcpca.inference.tune.scoring import OfPredictions
from rcpca.inference.validate.procedure import Predicted, Procedure
from rcpca.inference.validate.scores import scores_beside
from rcpca.model.record import FitRecord
from rcpca.report import fit_facts
from rcpca.report.document import Document, TextTable, cut_caption, decimals, figure
from rcpca.report.prediction_tables import confusion_tables
from rcpca.report.summary import Summarised, Summary
from rcpca.spec.values import write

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
