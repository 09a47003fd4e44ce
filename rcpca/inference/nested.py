"""The refits behind `validate`: tuning, fitting and calibrating within each outer fold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Indices
from rcpca.engine import RefitError
from rcpca.errors import DataError
from rcpca.inference.cross_validation import CrossValidation, Partition, flatten_folds, prepare_fold
from rcpca.inference.parallel import run_tasks
from rcpca.inference.resampling import Fold
from rcpca.inference.tune import choose_candidates, score_candidates
from rcpca.model.calibration import Calibrator
from rcpca.model.prediction import Calibration
from rcpca.spec.model import restrict_predictors

# Without this cap, leave-one-out validation of n rows would take n^2 refits.
_MAX_INNER_FOLDS = 10


class FoldPrediction(NamedTuple):
    """The predictions for the held-out rows of one outer fold.

    Attributes
    ----------
    candidate : the position in the grid of the model that was fitted.
    predicted : the encoded response, with probabilities for the levels.
    baseline : the prediction of the response without any predictor block.
    calibration_failure : why the probabilities could not be calibrated, or None.
    """

    candidate: int
    predicted: Array
    baseline: Array
    calibration_failure: str | None


@dataclass(frozen=True)
class NestedCrossValidation:
    """Tunes, fits and calibrates on each outer fold's training rows, and predicts the others.

    `partitions` has the outer folds. With `use_simplest`, each fold's tuning selects by the
    one-standard-error rule, and otherwise by the best score.
    """

    validator: CrossValidation
    partitions: list[Partition]
    use_simplest: bool
    seed: int
    n_jobs: int | None

    @cached_property
    def folds(self) -> list[Fold]:
        """The outer folds of all the repeats."""
        return flatten_folds(self.partitions)

    def run(self) -> list[FoldPrediction]:
        """Return the predictions of each outer fold. Raises a DataError if any fit fails."""
        return list(run_tasks(self._run_fold, len(self.folds), 1, self.seed, self.n_jobs, "folds"))

    def transform(self) -> list[Array]:
        """Return each fold's held-out block scores, for a single model without a response."""
        task = self._transform_fold
        return list(run_tasks(task, len(self.folds), 1, self.seed, self.n_jobs, "folds"))

    def run_subsets(
        self, subsets: Sequence[Sequence[int]], candidates: Sequence[int]
    ) -> list[list[Array | str]]:
        """Refit each fold's candidate to each subset of the predictor blocks, without retuning.

        Returns, for each subset and each fold, the predictions or the reason for a failure.
        """
        n_folds = len(self.folds)
        task = partial(self._run_subset, subsets, candidates)
        n_refits = len(subsets) * n_folds
        outcomes = list(run_tasks(task, n_refits, 1, self.seed, self.n_jobs, "refits"))
        return [outcomes[start : start + n_folds] for start in range(0, n_refits, n_folds)]

    def count_inner_folds(self, rows: Indices) -> int:
        """Return the number of folds in which an outer fold's training rows are split to tune."""
        clusters = self.validator.clusters
        units = rows if clusters is None else np.unique(clusters[rows])
        return max(2, min(len(self.partitions[0]), len(units), _MAX_INNER_FOLDS))

    def _run_fold(self, index: int, _: np.random.Generator) -> FoldPrediction:
        fold = self.folds[index]
        try:
            return self._fit_predict(fold, self._tune(fold.training))
        except RefitError as error:
            raise _make_fold_error(error) from None

    def _transform_fold(self, index: int, _: np.random.Generator) -> Array:
        (outcome,) = self.validator.predict_fold(self.folds[index])
        if isinstance(outcome, str):
            raise _make_fold_error(outcome)
        return outcome

    def _run_subset(
        self,
        subsets: Sequence[Sequence[int]],
        candidates: Sequence[int],
        index: int,
        _: np.random.Generator,
    ) -> Array | str:
        subset_index, k = divmod(index, len(self.folds))
        subset = subsets[subset_index]
        try:
            return self._fit_predict(self.folds[k], candidates[k], subset).predicted
        except RefitError as error:
            return str(error)

    def _tune(self, rows: Indices) -> int:
        """Return the candidate that an inner cross-validation of these training rows selects."""
        validator = self.validator
        if len(validator.grid.models) == 1:
            return 0
        n_folds = self.count_inner_folds(rows)
        try:
            inner = validator.split(n_folds, 1, self.seed, rows)
            validator = validator.compress_folds(inner)
            scores = score_candidates(validator, inner, map(validator.predict_fold, inner[0]))
        except DataError as error:
            raise DataError(f"in tuning on the training rows of a fold, {error}") from None
        choices = choose_candidates(validator, scores)
        return choices.simplest if self.use_simplest else choices.best

    def _fit_predict(
        self, fold: Fold, candidate: int, subset: Sequence[int] | None = None
    ) -> FoldPrediction:
        """Fit and calibrate a candidate on a fold's training rows, and predict the held-out rows.

        With a `subset` of the predictor blocks, ncomp is lowered to what those blocks allow.
        Raises a RefitError if the fit fails.
        """
        sampler = self.validator.sampler
        block_sizes = self.validator.block_sizes
        model = self.validator.grid.resolved_models[candidate]
        if subset is not None:
            blocks = [0, *subset]
            model = restrict_predictors(model, subset)
            block_sizes = [block_sizes[b] for b in blocks]
            sampler = sampler.select_blocks(blocks, model)
        sample, held_out = prepare_fold(sampler, fold)
        refit = sample.fit_from_scratch(model, block_sizes, allow_low_rank=subset is not None)
        predictor = sample.build_predictor(model, refit)
        new = sample.pipeline.transform_blocks(held_out, predictor.fitted.predictor_blocks)
        calibrations: list[Calibration] = []
        failures: dict[int, str] = {}
        if predictor.get_target(0).encoding.categories:
            training = sampler.take_preprocessed_rows(sample)
            calibrator = Calibrator(predictor, training, sampler, fold.training, block_sizes)
            calibrations, failures = calibrator.calibrate([0], new_rows=new)
        predicted = predictor.predict(0, new, calibrations)
        baseline = predictor.predict_baseline(0, new)
        return FoldPrediction(candidate, predicted, baseline, failures.get(0))


def _make_fold_error(reason: object) -> DataError:
    return DataError(
        f"the fit failed in some fold: {reason}. Try a tau above 0, fewer components, or other "
        "folds."
    )
