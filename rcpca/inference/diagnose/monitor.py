"""Hotelling's T2 and the squared prediction error of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rcpca._linalg import Array, column_squares, columns_in, ratio, slices, whitening
from rcpca.engine import (
    Covariances,
    InMemory,
    Projection,
    RefitError,
    Regression,
    Settings,
    chunks,
    yields_of,
)
from rcpca.inference.resampling.plan import Fold
from rcpca.model.samples import Sampler


@dataclass(frozen=True)
class Monitor:
    """What the training rows say is normal. There is an entry for each block, then for super.

    Attributes
    ----------
    places : the columns that each entry reads.
    maps : from those columns to scores that are uncorrelated, with unit variance.
    regression : (H, J) from the superblock's such scores to the variables.
    noise : for each entry, a squared error that is only rounding.
    """

    places: list[slice]
    maps: list[Array]
    regression: Array
    noise: Array

    @classmethod
    def learn(cls, x: Array, blocks: Sequence[slice], projection: Projection) -> Self:
        """Learn from preprocessed training rows.

        A block's scores come from its own variables alone, even under global deflation, so that a
        fault shows in the block that has it.
        """
        n, places = len(x), [*blocks, slice(None)]
        directs = [*projection.direct.blocks, projection.direct.consensus]
        maps = [
            direct @ whitening(x[:, place] @ direct) * np.sqrt((n - 1) / n)
            for place, direct in zip(places, directs, strict=True)
        ]
        variances = column_squares(x) / n
        noise = 1e-16 * np.array([variances[place].sum() for place in places])
        return cls(places, maps, (x @ maps[-1]).T @ x / (n - 1), noise)

    @property
    def dimensions(self) -> Array:
        """The number of components behind each T2."""
        return np.array([np.count_nonzero(each.any(axis=0)) for each in self.maps], dtype=float)

    def mean_t2(self, n: int) -> Array:
        """Return the mean T2 of new normal rows, for fixed weights and n training rows."""
        k = self.dimensions
        return np.asarray(k * (n * n - 1) / (n * np.maximum(n - k - 2, 1)))

    def t2_parts(self, x: Array, entry: int) -> Array:
        """Return each variable's part of an entry's T2: rows x its columns."""
        own = x[:, self.places[entry]]
        return own * (own @ self.maps[entry] @ self.maps[entry].T)

    def spe_parts(self, x: Array, entry: int) -> Array:
        """Return each variable's squared error of prediction from the superblock scores."""
        place = self.places[entry]
        return (x[:, place] - x @ self.maps[-1] @ self.regression[:, place]) ** 2

    def statistics(self, x: Array) -> Array:
        """Return T2 and the squared error: 2 x rows x entries."""
        table = np.zeros((2, len(x), len(self.places)))
        for rows in chunks(*x.shape):
            errors = self.spe_parts(x[rows], -1)
            for entry, (place, each) in enumerate(zip(self.places, self.maps, strict=True)):
                table[0, rows, entry] = column_squares((x[rows, place] @ each).T)
                table[1, rows, entry] = errors[:, place].sum(axis=1)
        return table


def of_blocks(x: Array, blocks: Sequence[slice], given: Sequence[int]) -> Array:
    """Return the columns of the given blocks."""
    if len(given) == len(blocks):
        return x
    return x[:, columns_in([blocks[b] for b in given], x.shape[1])]


def monitor_of(
    x: Array, blocks: Sequence[slice], projection: Projection, settings: Settings, given: list[int]
) -> Monitor:
    """Learn what is normal for the `given` blocks alone, with the consensus that they predict."""
    if given == settings.design.predictors:
        projection = projection.of_blocks(given, blocks)
    else:
        yields = yields_of(projection, blocks, settings.deflation)
        known = Covariances.of(InMemory(x), blocks, yields, projection.direct.consensus)
        projection = Regression.on(given, yields, known, settings.deflation).projection(
            projection, given, blocks
        )
    places = slices(blocks[b].stop - blocks[b].start for b in given)
    return Monitor.learn(of_blocks(x, blocks, given), places, projection)


@dataclass(frozen=True)
class HeldOut:
    """Refits without one fold, and gives that fold's statistics on the `given` blocks, or None."""

    sampler: Sampler
    settings: Settings
    folds: list[Fold]
    given: list[int]

    def __call__(self, fold: int, _: np.random.Generator) -> Array | None:
        rows, held_out = self.folds[fold]
        try:
            sample = self.sampler.take(rows)
            projection = sample.fit(self.settings).projection
        except RefitError:
            return None
        if len(sample.live) < len(self.settings.kinds):
            return None
        blocks = sample.data.blocks
        monitor = monitor_of(sample.data.x.dense(), blocks, projection, self.settings, self.given)
        new = self.sampler.held_out(held_out, sample).of_blocks(self.given)
        table = monitor.statistics(sample.pipeline.of_blocks(self.given).apply(new).values)
        # T2 as a multiple of its mean for fixed weights, which shows what choosing them adds.
        table[0] = ratio(table[0], monitor.mean_t2(sample.pipeline.freedom(len(rows), None) + 1))
        return table
