"""Calibration of class probabilities by Platt scaling, in five inner folds.

The model is refitted without each fold, and `PlattScaling` is fitted to the held-out rows. The five
refits serve all the calibrated blocks. New rows may lack blocks, so the response is calibrated for
each subset of its predictors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Indices
from rcpca.data.blocks import Blocks
from rcpca.engine import PlattScaling, RefitError
from rcpca.errors import DataError
from rcpca.model.fitted import FittedModel
from rcpca.model.inner_folds import InnerFolds, assign_inner_folds
from rcpca.model.prediction import BlockSubset, Calibration, Predictor
from rcpca.model.samples import Sampler
from rcpca.preprocess.imputation import Imputation

# With up to this many predictor blocks, every subset of them is calibrated.
_MAX_BLOCKS_FOR_ALL_SUBSETS = 6

# A subset of the blocks is calibrated if this many held-out rows have it, or half of all the rows.
_MIN_ROWS = 10


def find_calibrated_blocks(fitted: FittedModel) -> list[int]:
    """Return a response that has a categorical column, and any block that is one such column."""
    blocks = []
    for b, (name, encoding) in enumerate(fitted.pipeline.schema.encodings.items()):
        if not encoding.categories or fitted.predictor_blocks == [b]:
            continue
        if name == fitted.model.response or len(encoding.columns) == 1:
            blocks.append(b)
    return blocks


def _list_subsets(blocks: Sequence[int]) -> list[BlockSubset]:
    """Return every subset of a few blocks; of many, each block alone, all but one, and all."""
    n_blocks = len(blocks)
    sizes: Sequence[int] = range(1, n_blocks + 1)
    if n_blocks > _MAX_BLOCKS_FOR_ALL_SUBSETS:
        sizes = (1, n_blocks - 1, n_blocks)
    subsets: list[BlockSubset] = []
    for size in sizes:
        subsets += combinations(blocks, size)
    return subsets


class _Task(NamedTuple):
    """A block to calibrate, the subset that predicts it, and the rows' weights in the loss."""

    block: int
    subset: BlockSubset
    loss_weights: Array


class CalibrationOutcome(NamedTuple):
    """The calibrations that were fitted, and the reason why each other block has none."""

    calibrations: list[Calibration]
    failures: dict[int, str]


@dataclass(frozen=True)
class Calibrator:
    """Calibrates the class probabilities that a predictor gives.

    Attributes
    ----------
    training : the preprocessed rows to which the predictor was fitted.
    sampler, rows : the raw data, and the indices of the training rows in it.
    block_sizes : each block's number of non-constant variables in all the data, to which the bound
        of a sparse block refers.
    """

    predictor: Predictor
    training: Blocks
    sampler: Sampler
    rows: Indices
    block_sizes: Sequence[int]

    def calibrate(
        self, blocks: Sequence[int], new_rows: Blocks | None = None
    ) -> CalibrationOutcome:
        """Calibrate some blocks that have categorical columns.

        If only `new_rows` will be predicted, and no row lacks a block, the response is calibrated
        only for the full set of predictors.
        """
        classes = {b: self._decode_classes(b) for b in blocks}
        # The response alone decides the folds, as it does in `validate`.
        strata = {0: classes[0]} if self._is_response(blocks[0]) else classes
        try:
            folds = assign_inner_folds(self.predictor, self.training, strata)
            tasks = [task for b in blocks for task in self._list_tasks(b, folds, new_rows)]
            rows, terms = self._cross_validate(folds, tasks)
        except (RefitError, DataError) as error:
            return CalibrationOutcome([], dict.fromkeys(blocks, str(error).removesuffix(".")))

        calibrations = []
        failures = {}
        for task, task_terms in zip(tasks, terms, strict=True):
            columns = zip(task_terms, classes[task.block][rows].T, strict=True)
            try:
                scalings = [
                    PlattScaling.fit(*column, task.loss_weights[rows]) for column in columns
                ]
                calibrations.append(Calibration(task.block, task.subset, scalings))
            except RefitError as error:
                failures[task.block] = str(error)
        for calibration in calibrations:  # a subset that failed is served by the others
            failures.pop(calibration.block, None)
        return CalibrationOutcome(calibrations, failures)

    def _is_response(self, block: int) -> bool:
        return block not in self.predictor.fitted.predictor_blocks

    def _decode_classes(self, block: int) -> Indices:
        """Return the class codes of a block in the training rows, as rows x categorical columns."""
        encoding = self.predictor.get_target(block).encoding
        observed = self.predictor.get_observed(block, self.training)
        return np.column_stack([encoding.decode_levels(observed, j) for j in encoding.categories])

    def _list_tasks(self, block: int, folds: InnerFolds, new_rows: Blocks | None) -> list[_Task]:
        """Return a task for each subset of a block's predictors that is needed and has enough rows.

        If no subset has enough, all the predictors and all the rows are used, as they are imputed.
        """
        fitted = self.predictor.fitted
        predictors = fitted.select_predictor_blocks(block)
        names = [fitted.model.blocks[b] for b in predictors]
        absent = self.training.find_absent_blocks(names)
        may_lack_blocks = (
            new_rows is None or absent is not None or new_rows.find_absent_blocks(names) is not None
        )
        subsets = [tuple(predictors)]
        if self._is_response(block) and may_lack_blocks:
            subsets = _list_subsets(predictors)

        min_rows = min(_MIN_ROWS, folds.loss_weights.sum() / 2)
        tasks = []
        for subset in subsets:
            loss_weights = folds.loss_weights
            if absent is not None:
                lacks_a_block = absent[:, np.isin(predictors, subset)].any(axis=1)
                loss_weights = np.where(lacks_a_block, 0.0, loss_weights)
            if loss_weights.sum() >= min_rows:
                tasks.append(_Task(block, subset, loss_weights))
        return tasks or [_Task(block, tuple(predictors), folds.loss_weights)]

    def _make_sampler(self, folds: InnerFolds) -> tuple[Sampler, Indices]:
        """Return the sampler for the refits, and the indices of the training rows in its data.

        The refits impute missing values by their means. An imputation model would be most of their
        cost, and changes the calibration very little. They keep that choice as a resample does, and
        so also keep the variables that the fit's filters selected, which never see the response.
        """
        fitted = self.predictor.fitted
        if self.training.missing is None:
            omitted = [self.rows[rows] for rows in folds.list_omitted_rows()]
            return self.sampler.compress_folds(omitted, [fitted.model]), self.rows
        pipeline = fitted.pipeline.replace_imputation(Imputation.to_mean_imputation)
        sampler = Sampler(pipeline.recover_raw(self.training), fitted.model, pipeline)
        return sampler, np.arange(len(self.training))

    def _cross_validate(
        self, folds: InnerFolds, tasks: Sequence[_Task]
    ) -> tuple[Indices, list[list[Array]]]:
        """Return the held-out rows, and their discriminant terms by task and categorical column."""
        sampler, rows = self._make_sampler(folds)
        held_out = []
        terms_by_fold = []
        for training, scored in folds:
            held_out.append(scored)
            terms_by_fold.append(self._score_fold(sampler, rows[training], rows[scored], tasks))
        terms = []
        for task_terms in zip(*terms_by_fold, strict=True):
            terms.append([np.concatenate(column) for column in zip(*task_terms, strict=True)])
        return np.concatenate(held_out), terms

    def _refit(self, sampler: Sampler, rows: Indices, blocks: Sequence[int]) -> Predictor:
        """Return the predictor of some blocks from a refit. It keeps no copy of the `rows`."""
        model = self.predictor.fitted.model
        sample = sampler.take_and_preprocess(rows)
        refit = sample.fit_from_scratch(model, self.block_sizes, allow_low_rank=True)
        return sample.build_predictor(model, refit, blocks)

    def _score_fold(
        self, sampler: Sampler, training: Indices, scored: Indices, tasks: Sequence[_Task]
    ) -> list[list[Array]]:
        """Refit the model to a fold, and return the terms of its scored rows by task and column."""
        predictor = self._refit(sampler, training, sorted({task.block for task in tasks}))
        fitted = predictor.fitted
        raw = sampler.raw.take(scored, training)

        terms = []
        given = None
        for task in tasks:
            # A block must not help to impute its own predictors. Complete rows need no such care,
            # and are preprocessed once for all the tasks.
            hidden = None if raw.missing is None else task.block
            predictors = fitted.select_predictor_blocks(hidden)
            if predictors != given:
                given = predictors
                preprocessed = fitted.pipeline.transform_blocks(raw, given)
                partial_scores = predictor.compute_partial_scores(preprocessed)
            scores = predictor.compute_discriminant_scores(
                task.block, task.subset, partial_scores, preprocessed.context
            )
            terms.append([column.terms for column in scores])
        return terms
