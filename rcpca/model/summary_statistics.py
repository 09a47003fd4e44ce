"""Small statistics that a summary displays, derived from what a fit has stored."""

import math
from collections.abc import Iterable

import numpy as np

from rcpca._linalg import Array
from rcpca.model.record import FitRecord
from rcpca.spec.model import get_scalings

# Unscaled variables whose variances differ by more than this factor get a note.
MAX_VARIANCE_RATIO = 100


def compute_training_rmse(record: FitRecord) -> Array:
    """Return each response variable's root mean square error on the training rows."""
    stds = record.predictor.get_target(0).scaling.stds
    return np.asarray(stds * np.sqrt(1 - record.response_r2))


def compute_accuracy(confusion: Array) -> float:
    """Return the proportion of correct classifications in a confusion matrix."""
    return float(confusion.trace() / confusion.sum())


def compute_recall(confusion: Array, level: int) -> float:
    """Return the recall of one level, from a confusion matrix of observed x predicted levels."""
    return float(confusion[level, level] / confusion[level].sum())


def compute_log10_criterion(record: FitRecord, h: int) -> float:
    """Return log10 of component h's criterion, even where the criterion itself overflows.

    It holds for an unweighted superblock design, in which by (22) the criterion is the largest
    cov^m divided by that block's contribution.
    """
    covariance = record.solution.covariances[:, h].max()
    contribution = record.solution.contributions[:, h].max()
    return record.model.options.m * math.log10(covariance) - math.log10(contribution)


def compute_max_variance_ratio(std_sets: Iterable[Array]) -> float:
    """Return the largest ratio of two variances within any of these sets of standard deviations."""
    ratios = [float(stds.max() / stds.min()) ** 2 for stds in std_sets if len(stds)]
    return max(ratios, default=1.0)


def compute_unscaled_variance_ratio(record: FitRecord) -> float:
    """Return the largest ratio of two variances among unscaled variables that compete in a fit.

    Variables compete within any block that is not scale-invariant, as Mode B under a Mode B
    superblock is. Blocks without block scaling also compete with each other, except for a block
    that is in every link.
    """
    pipeline = record.pipeline
    settings = record.settings
    stds = pipeline.varying_stds
    in_every_link = (settings.design.hub, settings.design.response)
    std_sets = []
    competing_blocks = []
    for b, (scale, block_scale) in enumerate(get_scalings(record.model)):
        depends_on_scale = settings.taus[b] > 0 or settings.tau_super > 0
        if (
            depends_on_scale
            and not scale
            and pipeline.is_non_kernel[record.schema.block_slices[b]].any()
        ):
            block_stds = stds[pipeline.varying_slices[b]]
            std_sets.append(block_stds)
            if b not in in_every_link and block_scale == "none":
                competing_blocks.append(block_stds)
    if competing_blocks:
        std_sets.append(np.concatenate(competing_blocks))
    return compute_max_variance_ratio(std_sets)


def is_binary_response(record: FitRecord) -> bool:
    """Return True if the response is one numeric variable with the moments of a 0/1 variable.

    The variance is then p (1 - p) for the mean p. The test needs no data, so it suits a stored fit.
    """
    response = record.model.response
    if response is None or record.schema.encodings[response].n_variables != 1:
        return False
    mean = float(record.pipeline.scaling.means[0])
    std = float(record.pipeline.scaling.stds[0])
    return 0 < mean < 1 and abs(mean * (1 - mean) - std * std) < 1e-12
