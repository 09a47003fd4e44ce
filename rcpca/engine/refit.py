"""The one way to fit a model again: to drawn rows, to some blocks, or with other settings."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rcpca._linalg import Array
from rcpca.engine import measures
from rcpca.engine.blocks import Answer
from rcpca.engine.deflated import Component, DeflatedBlocks
from rcpca.engine.deflation import in_turn
from rcpca.engine.extraction import Extraction, extract
from rcpca.engine.implicit import explicit
from rcpca.engine.projection import PerBlock, Projection
from rcpca.engine.reduction import Data, Reduced, reduce
from rcpca.engine.settings import (
    ResponseUsedUpError,
    SaturatedBlockError,
    Settings,
    TooManyComponentsError,
)
from rcpca.engine.simultaneous import extract_at_once
from rcpca.engine.solution import scores_and_loadings
from rcpca.engine.solvers import Found


class RefitError(Exception):
    """A refit has no answer; the text says why, to follow a count of such refits.

    If the rows held fewer components than were asked for, `most` is their number.
    """

    most = 0


@dataclass(frozen=True)
class Refit:
    """The tables of a refit, each worked out when it is asked for. Their signs are arbitrary."""

    _data: Data
    _extraction: Extraction

    @cached_property
    def weights(self) -> PerBlock:
        return self._extraction.weights()

    @cached_property
    def projection(self) -> Projection:
        return self._extraction.carry_back()[1]

    @property
    def consensus(self) -> Array:
        """The superblock's scores: rows x components."""
        if self._is_shortened:
            return np.asarray(self._data.x.times(self.projection.direct.consensus))
        return np.asarray(self._extraction.scores.consensus * np.sqrt(self._data.x.shape[0]))

    @property
    def scores(self) -> PerBlock:
        """All the scores, each up to a factor."""
        if self._is_shortened:
            return self.projection.scores(self._data.x, self._data.blocks)
        return self._extraction.scores

    @property
    def loadings(self) -> PerBlock:
        data, extraction = self._data, self._extraction
        if self._is_shortened:
            return scores_and_loadings(data, extraction.reduced, self.projection)[1]
        column_lengths = data.spreads * np.sqrt(data.x.shape[0])
        return measures.loadings(data.x, data.blocks, column_lengths, extraction.scores)

    @property
    def contributions(self) -> Array:
        return self._extraction.contributions()

    @property
    def _is_shortened(self) -> bool:
        return self._extraction.reduced.rows is not None


class Refitter:
    """Data that is reduced once, to be fitted any number of times.

    A refit climbs to a rougher tolerance than a fit, and reports no bound. In a star of ellipsoids
    it has the same starts, and otherwise a quarter as many.

    Parameters
    ----------
    only_for
        The settings, if there are no others to come. The reduction can then be cheaper.
    keep_rows
        Whether the reduced blocks must keep a row for each individual.
    sparse
        The blocks that are sparse in any of the settings to come.
    """

    def __init__(
        self,
        data: Data,
        only_for: Settings | None = None,
        keep_rows: bool = False,
        sparse: Collection[int] = (),
    ) -> None:
        self._data = data
        self._reduced = reduce(data, only_for, shorten=not keep_rows, whole=sparse)
        self._latest: dict[object, DeflatedBlocks] = {}

    def fit(self, settings: Settings, fewer_will_do: bool = False) -> Refit:
        """Fit the data, or raise a RefitError. Fewer components are for a used-up response."""
        extraction = _extract(self._reduced, self._undeflated, settings, fewer_will_do)
        return Refit(self._data, extraction)

    def consensus_of(self, blocks: Sequence[int], settings: Settings) -> Array:
        """Return the superblock's scores in a fit of some of the blocks. It needs `keep_rows`."""
        factors = [self._reduced.factors[b] for b in blocks]
        reduced = replace(self._reduced, factors=factors, joined=None)
        undeflated = partial(DeflatedBlocks.first, reduced)
        consensus = _extract(reduced, undeflated, settings.for_blocks(blocks)).scores.consensus
        return np.asarray(consensus * np.sqrt(reduced.n))

    def answer(self, consensus: Array, settings: Settings) -> Refit:
        """Return how the blocks answer each column of a given consensus. It needs `keep_rows`.

        The superblock's weights are 0, since the consensus need not be made of its variables.
        """
        first = self._undeflated(settings)
        no_weights = np.zeros(len(first.magnitudes))

        def answer_to(y: Array, deflated: DeflatedBlocks) -> Component:
            return deflated.component_of(Answer(no_weights, y, np.nan))

        finders = (partial(answer_to, y) for y in consensus.T / np.sqrt(self._reduced.n))
        components = [component for _, component in in_turn(first, finders)]
        return Refit(self._data, Extraction(self._reduced, components, [first]))

    def blocks(self) -> list[tuple[Array, Array]]:
        """Return each reduced block, with the magnitudes that `singular_basis` takes."""
        return [(explicit(factor.matrix), factor.magnitudes) for factor in self._reduced.factors]

    def _undeflated(self, settings: Settings) -> DeflatedBlocks:
        """Settings that differ from the last in neither taus nor links take over its work."""
        key = settings.taus, settings.tau_super, settings.design
        if key not in self._latest:
            self._latest = {key: DeflatedBlocks.first(self._reduced, settings)}
        return self._latest[key].under(settings)


def _extract(
    reduced: Reduced,
    undeflated: Callable[[Settings], DeflatedBlocks],
    settings: Settings,
    fewer_will_do: bool = False,
) -> Extraction:
    def check(found: Found) -> None:
        if not found.converged:
            raise RefitError("the iteration did not converge")

    try:
        rough = replace(settings, gap=None, accuracy=settings.accuracy.for_refit())
        take = extract_at_once if settings.is_simultaneous else extract
        return take(reduced, undeflated(rough), check)
    except SaturatedBlockError:
        raise RefitError("a Mode B block had too few distinct rows, and fitted anything") from None
    except TooManyComponentsError as error:
        if fewer_will_do and isinstance(error, ResponseUsedUpError):
            return _extract(reduced, undeflated, replace(settings, ncomp=error.most), fewer_will_do)
        failure = RefitError("the rows held too few components")
        failure.most = error.most
        raise failure from None
