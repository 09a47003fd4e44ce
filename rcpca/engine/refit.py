"""Refitting a model: to resampled rows, to a subset of the blocks, or with other settings."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rcpca._linalg import Array, norm_by_column, safe_divide
from rcpca.engine.blocks import BlockUpdate
from rcpca.engine.deflation import Component, DeflatedBlocks, iter_components
from rcpca.engine.extraction import Extraction, extract_sequentially
from rcpca.engine.implicit import to_array
from rcpca.engine.projection import PerBlock, Projection
from rcpca.engine.reduction import EngineData, ReducedData, reduce_data
from rcpca.engine.settings import (
    EngineSettings,
    ResponseExhaustedError,
    SaturatedBlockError,
    TooManyComponentsError,
)
from rcpca.engine.simultaneous import extract_simultaneously
from rcpca.engine.solution import compute_extracted_loadings
from rcpca.engine.solvers import SolverResult


class RefitError(Exception):
    """A refit failed. The message is a clause that gives the cause, to follow a count of failures.

    If the rows supported fewer components than were requested, `max_ncomp` is their number.
    """

    max_ncomp = 0


@dataclass(frozen=True)
class Refit:
    """The tables of a refit, each computed on request. The components' signs are arbitrary."""

    _data: EngineData
    _extraction: Extraction

    @cached_property
    def weights(self) -> PerBlock:
        return self._extraction.compute_weights()

    @cached_property
    def projection(self) -> Projection:
        return self._extraction.compute_weights_and_projection()[1]

    @property
    def consensus(self) -> Array:
        """The consensus scores: rows x components."""
        if self._has_compressed_rows:
            return np.asarray(self._data.x.matmat(self.projection.weights.consensus))
        return np.asarray(self._extraction.scores.consensus * np.sqrt(self._data.x.shape[0]))

    @property
    def scores(self) -> PerBlock:
        """The scores of the blocks and the consensus, each up to a factor."""
        if self._has_compressed_rows:
            return self.projection.transform(self._data.x, self._data.block_slices)
        return self._extraction.scores

    @property
    def loadings(self) -> PerBlock:
        """The variables' correlations with the components."""
        return compute_extracted_loadings(self._data, self._extraction)

    @property
    def contributions(self) -> Array:
        return self._extraction.compute_contributions()

    @property
    def relative_criterion_roots(self) -> Array:
        """Psi^(1/m) of each component over the consensus's standard deviation; NaN for a scheme."""
        settings = self._extraction.settings
        covariances, _ = self._extraction.link_statistics
        relative = safe_divide(covariances, norm_by_column(self._extraction.scores.consensus))
        return settings.rule.compute_criterion_roots(relative, settings.design)

    @property
    def _has_compressed_rows(self) -> bool:
        return self._extraction.reduced.covariance_factor is not None


class Refitter:
    """Data that is reduced once, to be fitted any number of times.

    A refit converges to a looser tolerance than a fit, and reports no bound on the criterion. If
    one block or the superblock is in every link, and no block is sparse, it has the same starts as
    a fit. Otherwise it has a quarter as many.

    Parameters
    ----------
    fixed_settings
        The settings, if every fit will use the same. The reduction can then be cheaper.
    compress_rows
        Whether tall data may be replaced by fewer rows with the same covariances. The methods that
        take or return a consensus need the original rows.
    sparse_blocks
        The blocks that are sparse in any of the settings that will be used.
    """

    def __init__(
        self,
        data: EngineData,
        fixed_settings: EngineSettings | None = None,
        compress_rows: bool = True,
        sparse_blocks: Collection[int] = (),
    ) -> None:
        self._data = data
        self._reduced = reduce_data(
            data, fixed_settings, compress_rows=compress_rows, sparse_blocks=sparse_blocks
        )
        self._cache: dict[object, DeflatedBlocks] = {}

    def fit(self, settings: EngineSettings, allow_fewer: bool = False) -> Refit:
        """Fit the data, or raise a RefitError.

        If `allow_fewer`, stop early where no further component covaries with the response.
        """
        extraction = _extract(self._reduced, self._whiten_blocks, settings, allow_fewer)
        return Refit(self._data, extraction)

    def fit_consensus(self, subset: Sequence[int], settings: EngineSettings) -> Array:
        """Return the consensus scores of a fit to a subset of the blocks."""
        factors = [self._reduced.factors[b] for b in subset]
        reduced = replace(self._reduced, factors=factors, concatenated=None)
        whiten_blocks = partial(DeflatedBlocks.from_reduced, reduced)
        extraction = _extract(reduced, whiten_blocks, settings.select_blocks(subset))
        return np.asarray(extraction.scores.consensus * np.sqrt(reduced.n_rows))

    def update_blocks(self, consensus: Array, settings: EngineSettings) -> Refit:
        """Return the block updates (19) for each column of a consensus.

        The superblock's weights are 0, since the consensus need not be in the span of its columns.
        """
        undeflated = self._whiten_blocks(settings)
        zero_weights = np.zeros(len(undeflated.magnitudes))

        def make_component(y: Array, deflated: DeflatedBlocks) -> Component:
            return deflated.make_component_from_consensus(BlockUpdate(zero_weights, y, np.nan))

        finders = (partial(make_component, y) for y in consensus.T / np.sqrt(self._reduced.n_rows))
        components = [component for _, component in iter_components(undeflated, finders)]
        return Refit(self._data, Extraction(self._reduced, components, [undeflated]))

    def get_factors_and_magnitudes(self) -> list[tuple[Array, Array]]:
        """Return each reduced block, with the column magnitudes for `compute_compact_svd`."""
        return [(to_array(factor.matrix), factor.magnitudes) for factor in self._reduced.factors]

    def _whiten_blocks(self, settings: EngineSettings) -> DeflatedBlocks:
        """Return the undeflated blocks, reusing the last call's if the taus and links are equal."""
        key = (settings.taus, settings.tau_super, settings.design)
        if key not in self._cache:
            self._cache = {key: DeflatedBlocks.from_reduced(self._reduced, settings)}
        return self._cache[key].replace_settings(settings)


def _extract(
    reduced: ReducedData,
    whiten_blocks: Callable[[EngineSettings], DeflatedBlocks],
    settings: EngineSettings,
    allow_fewer: bool = False,
) -> Extraction:
    """Extract the components to a refit's tolerances, and raise any failure as a RefitError."""

    def check_convergence(result: SolverResult) -> None:
        if not result.converged:
            raise RefitError("the iteration did not converge")

    relaxed = replace(settings, gap=None, tolerances=settings.tolerances.relax())
    extract = extract_simultaneously if settings.is_simultaneous else extract_sequentially
    try:
        return extract(reduced, whiten_blocks(relaxed), check_convergence)
    except SaturatedBlockError:
        raise RefitError(
            "a Mode B block had too few distinct rows, and fitted any component perfectly"
        ) from None
    except TooManyComponentsError as error:
        if allow_fewer and isinstance(error, ResponseExhaustedError):
            fewer = replace(settings, ncomp=error.max_ncomp)
            return _extract(reduced, whiten_blocks, fewer, allow_fewer)
        failure = RefitError("the rows supported too few components")
        failure.max_ncomp = error.max_ncomp
        raise failure from None
