"""The control limits of T2 and of the squared prediction error, and what they promise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, ratio
from rcpca.inference.diagnose.monitor import Monitor


@dataclass(frozen=True)
class Limits:
    """Control limits, and the statistics of the `reference` rows that they come from.

    `values` is 2 x entries, and `reference` 2 x rows x entries. Those rows are `held_out`, or else
    the very rows that are judged.
    """

    values: Array
    level: float
    empirical: bool
    reference: Array
    held_out: bool
    description: str

    def alerts(self) -> list[str]:
        n = self.reference.shape[1]
        if not self.empirical or not _is_beyond(n, self.level):
            return []
        return [
            f"An empirical {100 * self.level:g}% limit needs {self.level / (1 - self.level):,.0f} "
            f"rows, and there are {n:,}. It is extrapolated from the largest of them, and is "
            "rough. Fit more rows, or lower the level."
        ]

    def notes(self, independent: bool) -> Iterator[str]:
        """Yield what the limits promise, for rows that were taken as `independent` or not."""
        from scipy.special import bdtrc  # slow to import

        above = self.reference > self.values[:, None]
        n, chance = above.shape[1], 1 - self.level
        combined = (
            f"A row is flagged if it is above either limit, so false alarms add up: to about "
            f"{100 * (1 - self.level**2):.3g}% of normal rows in one column of flagged, and up to "
            f"{100 * (1 - self.level**self.values.size):.3g}% in any of its {above.shape[2]}."
        )
        if self.held_out:
            overall, anywhere = above[:, :, -1].any(axis=0).sum(), above.any(axis=(0, 2)).sum()
            combined += (
                f" Of the {n:,} held-out rows, {overall:,} would be flagged in super and "
                f"{anywhere:,} in any column."
            )
        yield combined
        most = int(above[:, :, -1].sum(axis=1).max())
        if self.empirical:
            whose = (
                "held-out rows" if self.held_out else "these same rows, so some always lie above"
            )
            taken = " They take the rows as independent." if independent else ""
            yield f"The limits are quantiles of {whose}.{taken}"
        elif most and bdtrc(most - 1, n, chance) < 0.01:
            yield (
                f"{most:,} of the fit's own {n:,} rows lie above an overall limit, where normal "
                f"data would give {n * chance:.1f}. Unless those rows are faulty, the data is "
                'skewed or heavy-tailed, and these limits flag too many: use limits="empirical".'
            )
        else:
            taken = "independent and roughly normal" if independent else "roughly normal"
            yield (
                f"The limits take the rows as {taken}. On skewed data a high "
                'limit flags many times its share: use limits="empirical" there.'
            )


def training_limits(monitor: Monitor, statistics: Array, level: float, freedom: int) -> Array:
    """Return the limits for the fit's own rows, which have so many degrees of `freedom` left."""
    from scipy.special import betaincinv  # slow to import

    n, k = statistics.shape[1], monitor.dimensions
    beta = np.where(k < freedom, betaincinv(k / 2, np.maximum(freedom - k, 1) / 2, level), 1 + 1e-9)
    return np.array([(n - 1) * freedom / n * beta, _box(statistics[1], level) + monitor.noise])


def new_row_limits(monitor: Monitor, held_out: Array, n: int, level: float) -> Array:
    """Return the limits for new rows: an F quantile for T2, scaled by what held-out rows gave."""
    from scipy.special import fdtri  # slow to import

    k = monitor.dimensions
    t2 = k * (n * n - 1) / (n * (n - k)) * fdtri(k, n - k, level) * held_out[0].mean(axis=0)
    return np.array([t2, _box(held_out[1], level) + monitor.noise])


def empirical_limits(monitor: Monitor, reference: Array, level: float) -> Array:
    """Return the quantiles of the statistics of `reference` rows, whatever their distribution.

    A further row exceeds the k-th largest of n with chance k / (n + 1). Beyond the largest, the
    tail is continued as a power law, by Hill's estimate from the top tenth of the rows.
    """
    n = reference.shape[1]
    limits = np.quantile(reference, level, axis=1, method="weibull")
    if _is_beyond(n, level):
        k = min(max(n // 10, 2), n - 1)
        top = np.sort(reference, axis=1)[:, -k - 1 :]
        power = np.log(ratio(top[:, 1:], top[:, :1]).clip(1)).mean(axis=1)
        limits = np.maximum(limits, top[:, 0] * ((k + 1) / ((n + 1) * (1 - level))) ** power)
    limits[1] += monitor.noise
    return np.asarray(limits)


def _is_beyond(n: int, level: float) -> bool:
    """Whether a quantile lies beyond the largest of n rows."""
    return (n + 1) * (1 - level) < 1 - 1e-9


def _box(errors: Array, level: float) -> Array:
    """Return the quantile of the scaled chi-square that has the errors' mean and variance."""
    from scipy.special import chdtri  # slow to import

    mean = errors.mean(axis=0)
    freedom = 2 / ratio(errors, mean).var(axis=0, ddof=1).clip(1e-12)
    return np.asarray(mean * chdtri(freedom, 1 - level) / freedom)
