"""How well the blocks agree on rows that the fit has not seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rcpca._linalg import Array, Mask, ratio, whitening
from rcpca.engine import PerBlock, Store
from rcpca.errors import DataWarning, warn_each
from rcpca.model.record import FitRecord
from rcpca.preprocess.imputation import Imputation


def agreement_on(record: FitRecord, new_data: object) -> float:
    """Return the score of a fit on new rows; NaN if it has one block."""
    fitted = replace(record.fitted, pipeline=record.pipeline.filling_gaps(Imputation.with_means))
    new = fitted.prepare(fitted.find(new_data).all_wanted(), allow_unseen=True)
    warn_each(new.rows.warnings, DataWarning)
    training = record.training_for("score").weighted("score")
    scores = block_scores(
        training, new.store, record.pipeline.column_places, fitted.projection.direct
    )
    pairs = record.settings.design.asks_to_agree
    return mean_correlation(scores, pairs)[0] if pairs.any() else np.nan


def block_scores(training: Store, new: Store, blocks: Sequence[slice], weights: PerBlock) -> Array:
    """Return new rows' block scores: components x blocks x rows.

    A block's scores are of its own variables alone, less its earlier ones, and are standardised
    as in training. Under global deflation the usual ones would hold parts of the other blocks.
    """
    pairs = zip(blocks, weights.blocks, strict=True)
    fitted = training.compute([training.block(b).times(w) for b, w in pairs])
    maps = [w @ whitening(y) for w, y in zip(weights.blocks, fitted, strict=True)]
    scores = new.compute([new.block(b).times(w) for b, w in zip(blocks, maps, strict=True)])
    return np.array(scores).transpose(2, 0, 1)


def mean_correlation(scores: Array, pairs: Mask) -> tuple[float, Array]:
    """Return the mean correlation of the `pairs` of blocks, and each row's influence on it."""
    z = ratio(scores, np.sqrt(np.mean(scores**2, axis=2, keepdims=True)))
    between = z @ z.swapaxes(1, 2) / scores.shape[2] * pairs
    # The influence of a row on one correlation r is z_a z_b - r (z_a^2 + z_b^2) / 2.
    influences = np.sum(z * (pairs @ z - z * between.sum(axis=2, keepdims=True)), axis=(0, 1))
    terms = len(scores) * pairs.sum()
    return float(between.sum() / terms), influences / terms
