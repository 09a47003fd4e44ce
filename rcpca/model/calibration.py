"""Calibration of class probabilities by temperature scaling, in five inner folds.

The model is refitted without each fold. The temperature, which divides the log-likelihoods of the
discriminant analysis, is the one that best predicts the held-out rows. New rows may lack blocks, so
each subset of the predictor blocks has its own temperature.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, Mask, safe_divide
from rcpca.data.blocks import Blocks
from rcpca.data.rows import assign_subject_strata, factorize_rows, normalize_weights, renumber_codes
from rcpca.engine import DiscriminantScores, fit_relative_temperature
from rcpca.errors import DataError
from rcpca.model.fitted import FittedModel
from rcpca.model.prediction import BlockSubset, Predictor, Temperature
from rcpca.model.samples import Sampler

_N_FOLDS = 5
_SEED = 0

# With up to this many predictor blocks, every subset of them is calibrated.
_MAX_BLOCKS_FOR_ALL_SUBSETS = 6

# A subset of the blocks is calibrated if this many held-out rows have it, or half of all the rows.
_MIN_ROWS = 10

# No more distinct rows than this are scored.
_MAX_ROWS = 20_000

# A row's fingerprint is one number computed from its predictor values. Rows whose fingerprints
# differ by less than this are duplicates.
_FINGERPRINT_TOL = 1e-9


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


@dataclass(frozen=True)
class _InnerFolds:
    """Folds that depend only on the rows' values, so that their order and labels do not matter.

    Attributes
    ----------
    folds : each row's fold, or -1 if its weight is 0. Duplicate rows are in the same fold, so that
        two copies of a row act like one row of weight 2.
    loss_weights : each row's weight in the held-out loss. They sum to the effective sample size.
    always_train : the rows whose predictor values also occur with another class. These are common
        values rather than duplicates, and new rows will have them too, so every refit keeps them.
    """

    folds: Indices
    loss_weights: Array
    always_train: Mask


def _split_rows(
    rows: Indices, keys: Indices, sample_weight: Array, has_discrete_predictors: bool
) -> _InnerFolds:
    """Assign the `rows` with a positive weight to folds, stratified by class and group.

    `keys` has three codes for each of those rows: of its predictor values, class and group. With
    `has_discrete_predictors`, every row stays in the training rows of every refit.
    """
    n_rows = len(sample_weight)
    distinct, distinct_codes = np.unique(keys, axis=0, return_inverse=True)
    distinct_codes = distinct_codes.ravel()

    # Shuffle the distinct rows, sort them by stratum, and assign the folds in rotation.
    shuffled = np.random.default_rng(_SEED).permutation(len(distinct))
    groups = pd.factorize(distinct[shuffled, 2])[0]
    classes = pd.factorize(distinct[shuffled, 1])[0]
    distinct_folds = np.argsort(shuffled[np.lexsort([groups, classes])]) % _N_FOLDS
    folds = np.full(n_rows, -1)
    folds[rows] = distinct_folds[distinct_codes]

    n_classes_by_value = np.bincount(np.unique(distinct[:, :2], axis=0)[:, 0])
    always_train = np.zeros(n_rows, bool)
    always_train[rows] = (n_classes_by_value[keys[:, 0]] > 1) | has_discrete_predictors

    # The loss weights sum to Kish's effective sample size, in which duplicates are one row. A value
    # in `always_train` stands for very many rows, so it adds nothing to the sum of squared weights.
    is_scored = np.argsort(shuffled) < _MAX_ROWS
    weights = sample_weight[rows] * is_scored[distinct_codes]
    weights /= weights.sum()
    distinct_weights = np.bincount(distinct_codes, weights * ~always_train[rows])
    loss_weights = np.zeros(n_rows)
    loss_weights[rows] = weights / max(float(np.sum(distinct_weights**2)), 1 / _MAX_ROWS)
    return _InnerFolds(folds, loss_weights, always_train)


def _split_subjects(
    subjects: Indices, fingerprints: Array, strata: Sequence[Indices], sample_weight: Array
) -> _InnerFolds:
    """Assign whole subjects to folds. Loss weights sum to the effective number of subjects."""
    n_rows = len(sample_weight)
    rows = np.flatnonzero(sample_weight)
    subjects = renumber_codes(subjects[rows])
    subject_weights = np.bincount(subjects, sample_weight[rows])
    fingerprint_sums = np.bincount(subjects, (sample_weight * fingerprints)[rows])

    permutation = np.random.default_rng(_SEED).permutation(len(subject_weights))
    shuffled = np.argsort(fingerprint_sums / subject_weights)[permutation]
    subject_strata = [
        pd.factorize(assign_subject_strata(codes[rows], subjects)[shuffled])[0] for codes in strata
    ]
    subject_folds = np.argsort(shuffled[np.lexsort(subject_strata)]) % _N_FOLDS
    folds = np.full(n_rows, -1)
    folds[rows] = subject_folds[subjects]
    loss_weights = sample_weight / (subject_weights @ subject_weights)
    return _InnerFolds(folds, loss_weights, np.zeros(n_rows, bool))


def _make_contiguous(split: _InnerFolds, fingerprints: Array) -> _InnerFolds:
    """Make each fold a segment of a time series. Consecutive duplicates stay in one fold."""
    rows = np.flatnonzero(split.folds >= 0)
    differs_from_previous = np.abs(np.diff(fingerprints[rows])) > _FINGERPRINT_TOL
    times = np.append(0, np.cumsum(differs_from_previous))
    folds = split.folds.copy()
    folds[rows] = times * _N_FOLDS // (times[-1] + 1)
    return replace(split, folds=folds)


@dataclass(frozen=True)
class Calibration:
    """Fits the temperatures with which a predictor gives the class probabilities of one block.

    Attributes
    ----------
    block : the index of the block that is predicted.
    training : the preprocessed rows to which the predictor was fitted.
    sampler, rows : the raw data, and the indices of the training rows in it.
    block_sizes : each block's number of non-constant variables in all the data, to which the bound
        of a sparse block refers.
    """

    predictor: Predictor
    block: int
    training: Blocks
    sampler: Sampler
    rows: Indices
    block_sizes: Sequence[int]

    def fit_temperatures(self, new_rows: Blocks | None = None) -> list[Temperature]:
        """Return a temperature for each subset of the predictor blocks that enough rows have.

        If only `new_rows` will be predicted, and no row lacks a block, only the full set is
        calibrated. A refit that fails raises a RefitError or a DataError.
        """
        fitted = self.predictor.fitted
        predictors = fitted.select_predictor_blocks(self.block)
        names = [fitted.model.blocks[b] for b in predictors]
        absent = self.training.find_absent_blocks(names)
        if new_rows is not None and new_rows.find_absent_blocks(names) is None and absent is None:
            subsets = [tuple(predictors)]
        else:
            subsets = _list_subsets(predictors)

        encoding = self.predictor.get_target(self.block).encoding
        observed = self.predictor.get_observed(self.block, self.training)
        classes = np.column_stack(
            [encoding.decode_levels(observed, j) for j in encoding.categories]
        )
        split = self._split(classes)
        rows, likelihoods_by_fold = self._cross_validate(split, subsets)

        min_rows = min(_MIN_ROWS, split.loss_weights.sum() / 2)
        temperatures = []
        for k, subset in enumerate(subsets):
            loss_weights = split.loss_weights[rows]
            if absent is not None:
                lacks_a_block = absent[rows][:, np.isin(predictors, subset)].any(axis=1)
                loss_weights[lacks_a_block] = 0
            if loss_weights.sum() < min_rows:
                continue
            values = []
            for column, column_classes in enumerate(classes[rows].T):
                likelihoods = [fold[k][column] for fold in likelihoods_by_fold]
                values.append(fit_relative_temperature(likelihoods, column_classes, loss_weights))
            temperatures.append(Temperature(self.block, subset, np.array(values)))
        return temperatures

    def _cross_validate(
        self, split: _InnerFolds, subsets: Sequence[BlockSubset]
    ) -> tuple[Indices, list[list[list[DiscriminantScores]]]]:
        """Return the held-out rows, and their log-likelihoods by fold, subset and column."""
        fitted = self.predictor.fitted
        held_out = []
        likelihoods = []
        for fold in range(_N_FOLDS):
            test = np.flatnonzero((split.folds == fold) & (split.loss_weights > 0))
            if not len(test):
                continue
            in_other_fold = (split.folds >= 0) & (split.folds != fold)
            train = np.flatnonzero(in_other_fold | split.always_train)
            if not len(train):
                raise DataError("all the rows are alike or of one subject, so none is left")
            sample = self.sampler.take_and_preprocess(self.rows[train])
            refit = sample.fit_from_scratch(fitted.model, self.block_sizes, allow_low_rank=True)
            predictor = sample.build_predictor(fitted.model, refit, self.block)
            raw = self.sampler.take_held_out_rows(self.rows[test], sample)
            preprocessed = sample.preprocess(raw, fitted.select_predictor_blocks(self.block))
            held_out.append(test)
            likelihoods.append(
                predictor.compute_discriminant_scores(self.block, preprocessed, subsets)
            )
        return np.concatenate(held_out), likelihoods

    def _split(self, classes: Indices) -> _InnerFolds:
        """Assign the training rows to folds. `classes` is rows x categorical columns."""
        context = self.training.context
        sample_weight = normalize_weights(context.weights, len(classes))
        fingerprints = self._compute_fingerprints()
        class_codes = factorize_rows(classes)
        group_codes = context.get_group_codes(len(classes))
        if context.subjects is not None:
            strata = (group_codes, class_codes)
            return _split_subjects(context.subjects, fingerprints, strata, sample_weight)

        rows = np.flatnonzero(sample_weight)
        rows = rows[np.argsort(fingerprints[rows])]
        value_codes = np.cumsum(np.diff(fingerprints[rows], prepend=-1) > _FINGERPRINT_TOL)
        keys = np.column_stack([value_codes, class_codes[rows], group_codes[rows]])
        is_discrete = self._has_discrete_predictors(n_distinct=int(value_codes[-1]))
        split = _split_rows(rows, keys, sample_weight, has_discrete_predictors=is_discrete)
        if self.predictor.fitted.model.options.series:
            return _make_contiguous(split, fingerprints)
        return split

    def _has_discrete_predictors(self, n_distinct: int) -> bool:
        """Return True if the predictors take only a few values, each of which every refit needs."""
        fitted = self.predictor.fitted
        schema = fitted.pipeline.schema.select_blocks(fitted.select_predictor_blocks(self.block))
        first, *others = schema.encodings.values()
        if not others and first.is_categorical and len(first.columns) == 1:
            return True
        weights = self.training.context.weights
        n_rows = len(self.training) if weights is None else weights.sum()
        n_variables = schema.block_slices[-1].stop
        return bool(n_variables <= n_distinct < _MIN_ROWS and n_rows >= 3 * n_distinct)

    def _compute_fingerprints(self) -> Array:
        """Return a number for each row that depends only on its predictors, whatever their signs.

        It sorts the rows into a canonical order, and is equal for duplicate rows.
        """
        fitted = self.predictor.fitted
        x = self.training.store
        predictors = fitted.select_predictor_blocks(self.block)
        block_slices = [fitted.pipeline.column_slices[b] for b in predictors]
        non_empty = [columns for columns in block_slices if columns.stop > columns.start]
        squared_norms = x.compute(
            [x.select_block(columns).sum_row_squares() for columns in non_empty]
        )
        # The features separate rows that are equally far from the centre, as in a factorial design.
        features = self.predictor.fit_regression(predictors).transform(x, block_slices)
        terms = np.column_stack([*squared_norms, np.sum(features**2, axis=1)])
        sample_weight = normalize_weights(self.training.context.weights, len(terms))
        return np.asarray(safe_divide(terms, sample_weight @ terms).mean(axis=1))
