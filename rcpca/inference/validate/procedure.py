"""All that an analyst would do, done without each fold: tune, fit, calibrate and predict."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Positions
from rcpca.engine import RefitError
from rcpca.errors import DataError
from rcpca.inference.resampling import running
from rcpca.inference.resampling.plan import Fold
from rcpca.inference.tune.folds import CrossValidation, Split, sample_and_held_out
from rcpca.inference.tune.result import choices_of
from rcpca.model.calibration import Calibration
from rcpca.model.prediction import Temperature
from rcpca.model.samples import Sampler
from rcpca.spec.model import with_predictors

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
            tuning = validation.tuning(splits, map(validation.outcomes, splits[0]), self.seed)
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
