"""One bootstrap replicate: a refit to resampled rows or blocks, matched to the fit.

Its values are one array with a column for each component. The rows stack the quantities in
`_QUANTITIES`: four that have a row for each non-constant variable, then the contributions of the
blocks, and then, only if blocks are resampled, the superblock scores.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Indices, make_slices
from rcpca.data.blocks import Blocks
from rcpca.engine import EngineSettings, PerBlock, RefitError, Refitter
from rcpca.inference import resampling
from rcpca.model.fitted import compute_variable_loadings
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.preprocess.pipeline import Pipeline

_QUANTITIES = ("weights", "super_weights", "loadings", "super_loadings", "contributions", "scores")


def make_layout(record: FitRecord, n_score_rows: int) -> dict[str, slice]:
    """Return the rows that each of `_QUANTITIES` has in the one array of a replicate."""
    sizes = dict.fromkeys(_QUANTITIES, record.pipeline.n_varying)
    sizes["contributions"] = len(record.model.blocks)
    sizes["scores"] = n_score_rows
    return dict(zip(sizes, make_slices(sizes.values()), strict=True))


def stack_estimates(record: FitRecord, scores: Array) -> Array:
    """Return the fit's own values, in the layout of a replicate."""
    solution = record.solution
    by_variable = np.concatenate(_stack_weights_and_loadings(solution.weights, solution.loadings))
    return np.concatenate([by_variable, solution.contributions, scores])


class Replicate(NamedTuple):
    """One bootstrap replicate.

    Attributes
    ----------
    values : the stacked quantities, matched to the fit's components in order and sign.
    order : its component `order[h]` was matched to the fit's component h.
    criterion_roots : (n_components,) see `Refit.relative_criterion_roots`.
    constant_variables : the positions of the fit's non-constant variables that are constant here.
    """

    values: Array
    order: Indices
    criterion_roots: Array
    constant_variables: Indices


@dataclass(frozen=True)
class _RowReplicateTask:
    """Refits to resampled rows. Returns a Replicate, or the reason why the refit failed.

    `reference` has the fit's consensus scores, to which the components are matched.
    """

    sampler: Sampler
    settings: EngineSettings
    plan: resampling.ResamplingPlan
    reference: Array

    def __call__(self, _: int, rng: np.random.Generator) -> Replicate | str:
        # Each distinct row enters once, weighted by its multiplicity. That is faster, and keeps
        # the rows of a wide block linearly independent.
        multiplicity = np.bincount(self.plan.resample(rng))
        rows = np.flatnonzero(multiplicity)
        try:
            sample = self.sampler.take_and_preprocess(rows, multiplicity[rows])
            refit = sample.refit(self.settings)
        except RefitError as error:
            return str(error)
        reference = sample.take_centred_rows(self.reference)
        order, signs = resampling.match_components(reference, refit.consensus)
        weights = sample.pipeline.to_variable_weights(refit.weights)
        loadings = sample.compute_loadings(refit)
        by_variable = self.sampler.expand_to_all_variables(
            sample, _stack_weights_and_loadings(weights, loadings)
        )
        contributions = np.zeros((len(self.settings.constraints), len(order)))
        contributions[sample.varying_blocks] = refit.contributions
        matched = [np.concatenate(by_variable)[:, order] * signs, contributions[:, order]]
        roots = refit.relative_criterion_roots[order]
        constants = np.flatnonzero(~sample.pipeline.varying[self.sampler.pipeline.varying])
        return Replicate(np.concatenate(matched), order, roots, constants)


@dataclass(frozen=True)
class _BlockReplicateTask:
    """Fits the consensus of resampled blocks. Returns a Replicate, or the reason for a failure.

    Every block of the fit, sampled or not, is then updated against that consensus by (18) and (19),
    so each has weights, loadings and a contribution in every replicate. `reference` has the fit's
    consensus scores, to which the components are matched.
    """

    refitter: Refitter
    settings: EngineSettings
    plan: resampling.ResamplingPlan
    reference: Array
    pipeline: Pipeline
    preprocessed: Blocks

    def __call__(self, _: int, rng: np.random.Generator) -> Replicate | str:
        blocks = self.plan.resample(rng).tolist()
        try:
            consensus = self.refitter.fit_consensus(blocks, self.settings)
        except RefitError as error:
            return str(error)
        order, signs = resampling.match_components(self.reference, consensus)
        consensus = consensus[:, order] * signs
        updates = self.refitter.update_blocks(consensus, self.settings)
        if self.pipeline.has_kernels:  # the engine's loadings are then those of kernel columns
            loadings = compute_variable_loadings(self.pipeline, self.preprocessed, updates.scores)
        else:
            loadings = updates.loadings
        weights = self.pipeline.to_variable_weights(updates.weights)
        by_variable = np.concatenate(_stack_weights_and_loadings(weights, loadings))
        values = np.concatenate([by_variable, updates.contributions, consensus])
        return Replicate(values, order, updates.relative_criterion_roots, np.empty(0, np.intp))


def make_task(
    record: FitRecord, unit: str, strata: object
) -> _RowReplicateTask | _BlockReplicateTask:
    """Return the callable that computes one replicate, by resampling "rows" or "blocks"."""
    settings = record.settings
    if unit == "rows":
        plan = resampling.make_row_plan(record, strata)
        reference = record.scores.consensus
        resampling.check_groups_can_be_resampled(record, "bootstrap", min_size=3)
        return _RowReplicateTask(record.make_sampler("bootstrap"), settings, plan, reference)
    plan = resampling.make_block_plan(record.model, strata)
    reference = record.scores.consensus
    preprocessed = record.require_dense_training("bootstrap")
    data = record.pipeline.make_engine_input(preprocessed)
    refitter = Refitter(data, compress_rows=False, sparse_blocks=settings.sparse_blocks)
    return _BlockReplicateTask(refitter, settings, plan, reference, record.pipeline, preprocessed)


def _stack_weights_and_loadings(weights: PerBlock, loadings: PerBlock) -> Array:
    """Stack the block weights, superblock weights, block loadings and superblock loadings.

    The result has the shape (4, n_variables, n_components).
    """
    block_weights = np.concatenate(weights.blocks)
    block_loadings = np.concatenate(loadings.blocks)
    return np.array([block_weights, weights.consensus, block_loadings, loadings.consensus])
