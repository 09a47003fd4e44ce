"""The five inner folds in which class probabilities are calibrated.

They depend only on the rows' values. So a fit predicts the same probabilities whatever the order of
its rows and the names of its classes, and a row of weight 2 acts like two copies.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, Mask, safe_divide
from rcpca.data.blocks import Blocks
from rcpca.data.rows import assign_subject_strata, factorize_rows, normalize_weights, renumber_codes
from rcpca.errors import DataError
from rcpca.model.fitted import FittedModel
from rcpca.model.prediction import Predictor

N_FOLDS = 5
_SEED = 0

# No more distinct rows than this are scored.
MAX_SCORED_ROWS = 20_000

# Predictors can count as discrete if they have fewer distinct rows than this.
_MAX_DISCRETE_VALUES = 10

# A row's fingerprint is one number computed from its predictor values. Rows whose fingerprints
# differ by less than this are duplicates.
_FINGERPRINT_TOL = 1e-9


@dataclass(frozen=True)
class InnerFolds:
    """The assignment of the training rows to the inner folds.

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

    def list_omitted_rows(self) -> list[Indices]:
        """Return the rows that the refit of each fold leaves out."""
        return [np.flatnonzero((self.folds == k) & ~self.always_train) for k in range(N_FOLDS)]

    def __iter__(self) -> Iterator[tuple[Indices, Indices]]:
        """Yield the training rows and the scored rows of each fold that has rows to score."""
        for fold in range(N_FOLDS):
            scored = np.flatnonzero((self.folds == fold) & (self.loss_weights > 0))
            if not len(scored):
                continue
            in_other_fold = (self.folds >= 0) & (self.folds != fold)
            training = np.flatnonzero(in_other_fold | self.always_train)
            if not len(training):
                raise DataError("all the rows are alike or of one subject, so none is left")
            yield training, scored


def assign_inner_folds(
    predictor: Predictor, training: Blocks, classes: Mapping[int, Indices]
) -> InnerFolds:
    """Assign the training rows to folds that are stratified by class and group.

    `classes` maps each block that the folds are for to its class codes, as rows x columns.
    """
    fitted = predictor.fitted
    context = training.context
    fingerprinter = _Fingerprinter(predictor, training)
    sample_weight = fingerprinter.sample_weight
    only_block = next(iter(classes)) if len(classes) == 1 else None
    fingerprints = fingerprinter.compute(fitted.select_predictor_blocks(only_block))
    class_codes = factorize_rows(np.hstack(list(classes.values())))
    group_codes = context.get_group_codes(len(training))
    if context.subjects is not None:
        strata = (group_codes, class_codes)
        return _split_subjects(context.subjects, fingerprints, strata, sample_weight)

    rows = np.flatnonzero(sample_weight)
    value_codes = _encode_fingerprints(fingerprints[rows])
    is_common = np.zeros(len(rows), bool)
    is_discrete = False
    for b, block_classes in classes.items():
        codes = value_codes
        if b != only_block:
            predictors = fitted.select_predictor_blocks(b)
            codes = _encode_fingerprints(fingerprinter.compute(predictors)[rows])
        is_common |= _has_several_classes(codes, factorize_rows(block_classes[rows]))
        is_discrete |= _has_discrete_predictors(fitted, b, training, codes.max() + 1)
    if only_block is None:
        # A row that is common for one block would be a training row for all, which is optimistic.
        # Only a repeated row needs that: without all its copies a refit would miss its class.
        value_weights = np.bincount(value_codes, sample_weight[rows])
        is_common &= value_weights[value_codes] > 1.5 * value_weights.min()
    always_train = np.zeros(len(training), bool)
    always_train[rows] = is_common | is_discrete

    keys = np.column_stack([value_codes, class_codes[rows], group_codes[rows]])
    split = _split_rows(rows, keys, sample_weight, always_train)
    if fitted.model.options.series:
        return _make_contiguous(split, fingerprints)
    return split


def _split_rows(
    rows: Indices, keys: Indices, sample_weight: Array, always_train: Mask
) -> InnerFolds:
    """Assign the `rows` with a positive weight to folds, stratified by class and group.

    `keys` has three codes for each of those rows: of its predictor values, class and group.
    """
    n_rows = len(sample_weight)
    n_codes = keys.max(axis=0) + 1
    distinct, distinct_codes = np.unique(np.ravel_multi_index(keys.T, n_codes), return_inverse=True)
    _, distinct_classes, distinct_groups = np.unravel_index(distinct, n_codes)

    # Shuffle the distinct rows, sort them by stratum, and assign the folds in rotation.
    shuffled = np.random.default_rng(_SEED).permutation(len(distinct))
    groups = pd.factorize(distinct_groups[shuffled])[0]
    classes = pd.factorize(distinct_classes[shuffled])[0]
    distinct_folds = np.argsort(shuffled[np.lexsort([groups, classes])]) % N_FOLDS
    folds = np.full(n_rows, -1)
    folds[rows] = distinct_folds[distinct_codes]

    # The loss weights sum to Kish's effective sample size, in which duplicates are one row. A value
    # in `always_train` stands for very many rows, so it adds nothing to the sum of squared weights.
    is_scored = np.argsort(shuffled) < MAX_SCORED_ROWS
    weights = sample_weight[rows] * is_scored[distinct_codes]
    weights /= weights.sum()
    distinct_weights = np.bincount(distinct_codes, weights * ~always_train[rows])
    loss_weights = np.zeros(n_rows)
    loss_weights[rows] = weights / max(float(np.sum(distinct_weights**2)), 1 / MAX_SCORED_ROWS)
    return InnerFolds(folds, loss_weights, always_train)


def _split_subjects(
    subjects: Indices, fingerprints: Array, strata: Sequence[Indices], sample_weight: Array
) -> InnerFolds:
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
    subject_folds = np.argsort(shuffled[np.lexsort(subject_strata)]) % N_FOLDS
    folds = np.full(n_rows, -1)
    folds[rows] = subject_folds[subjects]
    loss_weights = sample_weight / (subject_weights @ subject_weights)
    return InnerFolds(folds, loss_weights, np.zeros(n_rows, bool))


def _make_contiguous(split: InnerFolds, fingerprints: Array) -> InnerFolds:
    """Make each fold a segment of a time series. Consecutive duplicates stay in one fold."""
    rows = np.flatnonzero(split.folds >= 0)
    differs_from_previous = np.abs(np.diff(fingerprints[rows])) > _FINGERPRINT_TOL
    times = np.append(0, np.cumsum(differs_from_previous))
    folds = split.folds.copy()
    folds[rows] = times * N_FOLDS // (times[-1] + 1)
    return replace(split, folds=folds)


class _Fingerprinter:
    """Gives each training row a number that depends only on some blocks, whatever their signs.

    That number sorts the rows into a canonical order, and is equal for duplicate rows.
    """

    def __init__(self, predictor: Predictor, training: Blocks) -> None:
        self.predictor = predictor
        self.sample_weight = normalize_weights(training.context.weights, len(training))
        self.partial_scores = predictor.compute_partial_scores(training)
        x = training.store
        squared_norms = {}
        for b, columns in enumerate(predictor.fitted.pipeline.column_slices):
            if columns.stop > columns.start:
                squared_norms[b] = x.select_block(columns).sum_row_squares()
        computed = x.compute(list(squared_norms.values()))
        self.squared_norms = dict(zip(squared_norms, computed, strict=True))

    def compute(self, blocks: list[int]) -> Array:
        """Return each row's fingerprint in these blocks."""
        squared_norms = [self.squared_norms[b] for b in blocks if b in self.squared_norms]
        # The features separate rows that are equally far from the centre, as in a factorial design.
        features = self.predictor.fit_regression(blocks).combine(self.partial_scores, blocks)
        terms = np.column_stack([*squared_norms, np.sum(features**2, axis=1)])
        return np.asarray(safe_divide(terms, self.sample_weight @ terms).mean(axis=1))


def _encode_fingerprints(fingerprints: Array) -> Indices:
    """Return the codes 0, 1, ... of the distinct fingerprints, in increasing order."""
    order = np.argsort(fingerprints)
    codes = np.zeros(len(order), np.intp)
    codes[order[1:]] = np.cumsum(np.diff(fingerprints[order]) > _FINGERPRINT_TOL)
    return codes


def _has_several_classes(value_codes: Indices, class_codes: Indices) -> Mask:
    """Return a mask of the rows whose value also occurs with another class."""
    some_class = np.empty(value_codes.max() + 1, np.intp)
    some_class[value_codes] = class_codes
    n_other_rows = np.bincount(value_codes, class_codes != some_class[value_codes])
    return np.asarray(n_other_rows[value_codes] > 0)


def _has_discrete_predictors(
    fitted: FittedModel, block: int, training: Blocks, n_distinct: int
) -> bool:
    """Return True if a block's predictors take only a few values, which every refit needs."""
    encodings = list(fitted.pipeline.schema.encodings.values())
    predictors = [encodings[b] for b in fitted.select_predictor_blocks(block)]
    if len(predictors) == 1 and predictors[0].is_categorical and len(predictors[0].columns) == 1:
        return True
    weights = training.context.weights
    # A cap on the weights keeps their sum from overflowing, and leaves the comparison as it is.
    n_rows = len(training) if weights is None else weights.clip(max=3 * n_distinct).sum()
    n_variables = sum(encoding.n_variables for encoding in predictors)
    return bool(n_variables <= n_distinct < _MAX_DISCRETE_VALUES and n_rows >= 3 * n_distinct)
