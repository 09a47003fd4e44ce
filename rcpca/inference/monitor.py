"""Hotelling's T2 and the squared prediction error of rows, and their control limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rcpca._linalg import Array, column_squares, ratio
from rcpca.data.stores import steps
from rcpca.engine.projection import Projection
from rcpca.engine.settings import Settings
from rcpca.inference.refit import RefitError, Sampler, whitening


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
        directs = [*projection.direct.blocks, projection.direct.superblock]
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
        for rows in steps(*x.shape):
            errors = self.spe_parts(x[rows], -1)
            for entry, (place, each) in enumerate(zip(self.places, self.maps, strict=True)):
                table[0, rows, entry] = column_squares((x[rows, place] @ each).T)
                table[1, rows, entry] = errors[:, place].sum(axis=1)
        return table


@dataclass(frozen=True)
class HeldOut:
    """Refits without one fold, and gives that fold's statistics; None if the refit fails."""

    sampler: Sampler
    settings: Settings
    folds: list[Any]

    def __call__(self, fold: int, _: np.random.Generator) -> Array | None:
        rows = np.delete(np.arange(len(self.sampler.x)), self.folds[fold])
        try:
            sample, extraction = self.sampler.fit(rows, self.settings)
        except RefitError:
            return None
        if len(sample.live) < len(self.settings.taus):
            return None
        projection = extraction.carry_back(extraction.scores)[1]
        monitor = Monitor.learn(sample.data.x.dense(), sample.data.blocks, projection)
        table = monitor.statistics(sample.others(self.sampler.x[self.folds[fold]]))
        # T2 as a multiple of its mean for fixed weights, which shows what choosing them adds.
        n, k = len(rows), monitor.dimensions
        table[0] = ratio(table[0], k * (n * n - 1) / (n * np.maximum(n - k - 2, 1)))
        return table


def training_limits(monitor: Monitor, statistics: Array, level: float) -> Array:
    """Return the limits for the rows that were fitted: a beta quantile for T2."""
    from scipy.special import betaincinv  # slow to import

    n, k = statistics.shape[1], monitor.dimensions
    t2 = (
        (n - 1) ** 2
        / n
        * np.where(k < n - 1, betaincinv(k / 2, np.maximum(n - k - 1, 1) / 2, level), 1 + 1e-9)
    )
    return np.array([t2, _box(statistics[1], level) + monitor.noise])


def new_row_limits(monitor: Monitor, held_out: Array, n: int, level: float) -> Array:
    """Return the limits for new rows: an F quantile for T2, scaled by what held-out rows gave."""
    from scipy.special import fdtri  # slow to import

    k = monitor.dimensions
    t2 = k * (n * n - 1) / (n * (n - k)) * fdtri(k, n - k, level) * held_out[0].mean(axis=0)
    return np.array([t2, _box(held_out[1], level) + monitor.noise])


def _box(errors: Array, level: float) -> Array:
    """Return the quantile of the scaled chi-square that has the errors' mean and variance."""
    from scipy.special import chdtri  # slow to import

    mean = errors.mean(axis=0)
    freedom = 2 / ratio(errors, mean).var(axis=0, ddof=1).clip(1e-12)
    return np.asarray(mean * chdtri(freedom, 1 - level) / freedom)
