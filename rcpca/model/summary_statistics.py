"""Small statistics that a summary displays, derived from what a fit has stored."""

import math
from collections.abc import Iterable

import numpy as np

from rcpca._linalg import Array, normalize_columns
from rcpca.data.schema import Encoding
from rcpca.model.record import FitRecord
from rcpca.spec.model import get_scalings, get_terms, has_explicit_option
from rcpca.spec.terms import Term

# Unscaled variables whose variances differ by more than this factor get a note.
MAX_VARIANCE_RATIO = 100

# A component is one block's own if that block has more than this contribution...
_MIN_DOMINANT_CONTRIBUTION = 0.75
# ...and no other block has this fraction of its explained variance. In simulations with a strong
# factor in an unrelated block the fraction is about 2 / n, as chance gives.
_MAX_EXPLAINED_FRACTION = 0.1

# Transforms that only make sense for variables in one unit, as the points of a spectrum are.
_SPECTRAL_TRANSFORMS = {"snv", "msc", "savgol"}

# Transforms whose centred output is the same in any unit of the input.
_UNIT_FREE_TRANSFORMS = {"log", "log2", "log10", "prop", "cpm", "hellinger", "clr", "snv"}


def compute_training_rmse(record: FitRecord) -> Array:
    """Return each response variable's root mean square error on the training rows."""
    stds = record.predictor.get_target(0).scaling.stds
    return np.asarray(stds * np.sqrt(1 - record.response_r2))


def compute_accuracy(confusion: Array) -> float:
    """Return the proportion of correct classifications in a confusion matrix."""
    return float(confusion.trace() / confusion.sum())


def compute_recall(confusion: Array, level: int) -> float:
    """Return the recall of one level, from a confusion matrix of observed x predicted levels.

    It is NaN for a level that no row has.
    """
    n_rows = confusion[level].sum()
    return float(confusion[level, level] / n_rows) if n_rows else math.nan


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


def compute_unscaled_variance_ratio(record: FitRecord, blocks: Iterable[int]) -> float:
    """Return the largest ratio of two variances that compete, among these unscaled blocks.

    Variables compete within a block. Blocks without block scaling also compete with each other,
    except for a block that is in every link.
    """
    pipeline = record.pipeline
    scalings = get_scalings(record.model)
    competing = _list_competing_blocks(record)
    std_sets = []
    pooled = []
    for b in blocks:
        stds = pipeline.varying_stds[pipeline.varying_slices[b]]
        std_sets.append(stds)
        if b in competing and scalings[b][1] == "none":
            pooled.append(stds)
    if pooled:
        std_sets.append(np.concatenate(pooled))
    return compute_max_variance_ratio(std_sets)


def find_blocks_unscaled_by_default(record: FitRecord) -> list[int]:
    """Return the unscaled blocks whose scale matters, and of whose units the spec says nothing.

    The spec speaks for a block by scale=false or by a transform for spectra. The option scale=false
    is taken to mean the predictors, since a response seldom has their unit. Scale does not matter
    to a kernel, or to Mode B under a Mode B superblock.
    """
    settings = record.settings
    has_scale_option = has_explicit_option(record.requested_model, "scale")
    scalings = get_scalings(record.model)
    blocks = []
    for b, term in enumerate(get_terms(record.model)):
        scale_matters = not term.kernel and (settings.taus[b] > 0 or settings.tau_super > 0)
        is_deliberate = (
            term.get_option("scale") is not None
            or (has_scale_option and b != settings.design.response)
            or any(call.name in _SPECTRAL_TRANSFORMS for call in term.calls)
        )
        if scale_matters and not scalings[b][0] and not is_deliberate:
            blocks.append(b)
    return blocks


def find_unit_dependent_blocks(record: FitRecord) -> list[int]:
    """Return the blocks whose unit sets the contributions, even if all the variables share it.

    Multiplying the data by k multiplies a block's covariance by a power of k: 1 in Mode A, 1/2
    under Pareto scaling, and 0 in Mode B or after any other scaling. The contributions stay the
    same only if all the blocks have one power. With a tau between 0 and 1 it is no power at all.
    """
    competing = _list_competing_blocks(record)
    if len(competing) < 2 or record.model.options.scheme is not None:
        return []
    taus = record.settings.taus
    scalings = get_scalings(record.model)
    terms = get_terms(record.model)
    encodings = list(record.schema.encodings.values())
    dependent = []
    for b in competing:
        scale, block_scale = scalings[b]
        is_normalized = taus[b] == 0 or scale is True or block_scale != "none"
        if _has_unit(terms[b], encodings[b]) and not is_normalized:
            dependent.append(b)
    have_one_power = (
        dependent == competing
        and all(taus[b] == 1 for b in competing)
        and len({scalings[b] for b in competing}) == 1
    )
    return [] if have_one_power else dependent


def _has_unit(term: Term, encoding: Encoding) -> bool:
    """Return True if a block's values, before any scaling, change with the unit of the data."""
    if term.kernel:
        return term.kernel != "rbf"
    if any(call.name in _UNIT_FREE_TRANSFORMS for call in term.calls):
        return False
    return not encoding.is_indicator.all()


def _list_competing_blocks(record: FitRecord) -> list[int]:
    """Return the blocks that share the criterion: all but a response or a block in every link."""
    design = record.settings.design
    return [b for b in design.predictors if b != design.hub]


def find_dominant_block(record: FitRecord) -> int | None:
    """Return the block whose own factor the first superblock component is, if there is one."""
    if not record.settings.design.has_superblock or len(record.model.blocks) < 2:
        return None
    contributions = record.solution.contributions[:, 0]
    explained = record.solution.explained_variance[:-1, 0]
    b = int(contributions.argmax())
    is_unshared = np.delete(explained, b).max() < _MAX_EXPLAINED_FRACTION * explained[b]
    return b if is_unshared and contributions[b] > _MIN_DOMINANT_CONTRIBUTION else None


def find_reversed_components(record: FitRecord) -> list[int]:
    """Return the components in which a response of one variable has a negative weight."""
    if record.model.response is None:
        return []
    weights = record.solution.weights.blocks[0]
    if len(weights) != 1 or get_terms(record.model)[0].kernel:
        return []
    return [h for h, weight in enumerate(weights[0]) if weight < 0]


def count_canonical_pairs(record: FitRecord) -> int:
    """Return the smaller rank of two blocks in Mode B, and 0 for any other model."""
    ranks = record.solution.ranks
    return min(rank or 0 for rank in ranks) if len(ranks) == 2 else 0


def count_canonical_components(record: FitRecord) -> int:
    """Return how many leading components of two Mode B blocks are pairs of canonical variates.

    The first is, unless a superblock outside Mode B favours directions of large variance. Later
    ones need a deflation that keeps each block's component within the block, and orthogonal to its
    earlier ones. The deflation of the superblock alone does that at m = 2.
    """
    settings = record.settings
    options = record.model.options
    if settings.tau_super > 0 or options.scheme is not None or settings.is_simultaneous:
        return 0
    is_orthogonal = (
        options.deflation in ("block", "own")
        or (options.deflation == "global" and record.model.response is not None)
        or (options.deflation == "super" and options.m == 2)
    )
    return min(settings.ncomp if is_orthogonal else 1, count_canonical_pairs(record))


def compute_canonical_correlations(record: FitRecord) -> Array:
    """Return the canonical correlations of two blocks in Mode B; none for any other model.

    They are the singular values of Q1'Q2, for orthonormal bases of the preprocessed blocks. A fit
    that was saved without its data has only those that its components attain.
    """
    if not count_canonical_pairs(record):
        return np.empty(0)
    if record.reduced_agreement is not None:
        blocks = [np.asarray(block.ellipsoid.p) for block in record.reduced_agreement.blocks]
    elif record.training is not None:
        x = record.training.get_weighted_store("the summary")
        blocks = [x.select_block(columns).to_dense() for columns in record.pipeline.column_slices]
    else:
        return _recover_canonical_correlations(record)
    first, second = (
        np.linalg.svd(normalize_columns(block), full_matrices=False)[0][:, :rank]
        for block, rank in zip(blocks, record.solution.ranks, strict=True)
    )
    return np.minimum(np.linalg.svd(first.T @ second, compute_uv=False), 1)


def _recover_canonical_correlations(record: FitRecord) -> Array:
    """Return the correlations of the converged components that are canonical variates."""
    solution = record.solution
    design = record.settings.design
    if design.has_superblock:
        # By (26) the superblock component lies between the blocks' two, so the angles add up.
        correlations = np.cos(np.arccos(solution.correlations.clip(-1, 1)).sum(axis=0))
    else:
        first, second = design.endpoints
        correlations = solution.link_correlations[np.argmax(first != second)]
    n_converged = int(solution.converged.cumprod().sum())
    return np.asarray(np.abs(correlations[: min(count_canonical_components(record), n_converged)]))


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
