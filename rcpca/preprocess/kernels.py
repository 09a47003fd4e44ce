"""A kernel block as columns F, with FF' its centred kernel matrix.

With K the kernel among some landmark rows, centred on their mean, and D their shares, let
D^(1/2) K D^(1/2) = U L U'. A row whose centred kernel with the landmarks is k gets the columns
k D^(1/2) U L^(-1/2): its principal coordinates. Where every row is a landmark, that is exact. With
fewer it is Nystrom's approximation, which is how `rank` serves many rows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, Positions, lanczos
from rcpca.data.context import Context, shares_of
from rcpca.engine import chunks
from rcpca.preprocess.adjustment import Adjustment
from rcpca.preprocess.similarity import SHIFT_FREE, median_squared_distance, similarities
from rcpca.spec.options import GIVEN_KERNELS, MOST_KERNEL_ROWS

# A low rank is cut from a kernel on twice as many landmarks, and on no fewer than this.
_LEAST_LANDMARKS = 1000


class UndefinedDistanceError(Exception):
    """The metric gives no number for a row, such as the cosine of a row of zeros."""

    def __init__(self, row: int) -> None:
        self.row, self.block = row, 0


class KernelKind(NamedTuple):
    """What a term K(...) asks for. `scale` and `block_scale` are its block's."""

    name: str
    gamma: float | None
    rank: int | None
    scale: bool
    block_scale: str
    seed: int

    @property
    def is_given(self) -> bool:
        """Whether the block is itself a matrix of similarities or distances."""
        return self.name in GIVEN_KERNELS

    @property
    def takes_prepared(self) -> bool:
        """Whether it works on the centred, adjusted variables. If not, its columns are adjusted."""
        return self.name in SHIFT_FREE

    @property
    def is_identity(self) -> bool:
        """Whether the variables themselves are such columns."""
        return self.name == "linear" and self.rank is None

    def landmarks_of(self, n: int) -> int:
        """Return how many of n rows serve as landmarks."""
        if self.rank is None:
            return n
        return min(n, max(2 * self.rank, _LEAST_LANDMARKS), MOST_KERNEL_ROWS)


@dataclass(frozen=True)
class Kernel:
    """The map from a block's rows to its r columns, through L landmarks.

    Attributes
    ----------
    units : what the block's values are multiplied by first.
    positions : (L,) the landmarks among the training rows.
    landmarks : (L, variables) their values. A given matrix needs none.
    shares, column_means : (L,) by which a row's kernel is centred.
    axes : (L, r) from that to the columns.
    negative, kept : the shares of the absolute eigenvalues that were below 0, and that are kept.
    adjustment, means, factor, spreads : how the columns are adjusted, centred and scaled, and their
        spreads after that.
    """

    kind: KernelKind
    gamma: float
    units: Array
    positions: Positions
    landmarks: Array
    shares: Array
    column_means: Array
    axes: Array
    negative: float
    kept: float
    means: Array
    spreads: Array
    factor: float = 1.0
    adjustment: Adjustment | None = None

    @classmethod
    def learn(cls, kind: KernelKind, values: Array, masses: Array | None) -> Self:
        """Learn the axes from a block's rows, or from its given matrix. `settled` must follow."""
        n, units = len(values), np.ones(0 if kind.is_given else values.shape[1])
        if kind.is_identity:
            none, flat, zeros = np.empty(0), np.empty((0, 0)), np.zeros(len(units))
            return cls(
                kind, 0.0, units, np.arange(0), flat, none, none, flat, 0.0, 1.0, zeros, zeros
            )
        if kind.scale and not kind.takes_prepared and not kind.is_given:
            every = shares_of(masses, n)
            spreads = np.sqrt(every @ (values - every @ values) ** 2)
            units = 1 / np.where(spreads > 1e-12 * np.abs(values).max(axis=0), spreads, 1.0)
        positions = np.arange(n) if masses is None else np.flatnonzero(masses)
        if (number := kind.landmarks_of(len(positions))) < len(positions):
            positions = np.sort(np.random.default_rng(kind.seed).choice(positions, number, False))
        masses = None if masses is None else masses[positions]
        landmarks = np.empty((number, 0)) if kind.is_given else values[positions] * units
        gamma = kind.gamma or (
            1 / median_squared_distance(landmarks, masses) if kind.name == "rbf" else 0.0
        )
        among = values[np.ix_(positions, positions)] if kind.is_given else landmarks
        matrix = _checked(similarities(kind.name, among, landmarks, gamma), positions)

        shares, peak = shares_of(masses, number), max(matrix.max(), -matrix.min())
        matrix -= (matrix @ shares)[:, None]
        column_means, roots = shares @ matrix, np.sqrt(shares)
        matrix -= column_means
        matrix *= roots
        matrix *= roots[:, None]
        eigenvalues, vectors = np.linalg.eigh(matrix)
        rounding = max(1e-12 * eigenvalues[-1], 1e-14 * peak)
        top = np.flatnonzero(eigenvalues > rounding)[::-1][: kind.rank]
        total = np.abs(eigenvalues[np.abs(eigenvalues) > rounding]).sum() or 1.0
        return cls(
            kind,
            gamma,
            units,
            positions,
            landmarks,
            shares,
            column_means,
            axes=vectors[:, top] * roots[:, None] / np.sqrt(eigenvalues[top]),
            negative=float(abs(eigenvalues[eigenvalues < -rounding].sum()) / total),
            kept=float(eigenvalues[top].sum() / total),
            means=np.zeros(len(top)),
            spreads=np.zeros(len(top)),
        )

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.means)

    def settled(self, values: Array, out: Array, context: Context, masses: Array | None) -> Self:
        """Write the training rows' columns, and return the kernel that does so for any rows."""
        shares, adjustment = shares_of(masses, len(out)), None
        self._coordinates(values, out)
        before = np.einsum("i,ij,ij->", shares, out, out)
        if context.adjusts and not self.kind.takes_prepared:
            none = np.zeros(self.width, dtype=bool)
            adjustment = Adjustment.learn(out, context, shares, none, none)
            adjustment.apply(out, context)
        means = shares @ out
        out -= means
        variances = np.einsum("i,ij,ij->j", shares, out, out)
        size = 1.0
        if variances.sum() <= 1e-20 * before:  # the groups or the covariates were all there was
            size = np.inf
        elif self.kind.block_scale == "inertia":
            size = variances.sum()
        elif self.kind.block_scale == "lambda1":
            size = lanczos(lambda v: (shares * (out @ v)) @ out, self.width)[0]
        factor = float(size**-0.5)
        out *= factor
        spreads = np.sqrt(variances) * factor
        return replace(self, adjustment=adjustment, means=means, factor=factor, spreads=spreads)

    def write(self, values: Array, out: Array, context: Context) -> None:
        """Write the columns of any rows."""
        self._coordinates(values, out)
        if self.adjustment is not None:
            self.adjustment.apply(out, context)
        out -= self.means
        out *= self.factor

    def _coordinates(self, values: Array, out: Array) -> None:
        if self.kind.is_identity:
            out[:] = values
            return
        for rows in chunks(len(values), len(self.positions)):
            part = (
                values[rows][:, self.positions] if self.kind.is_given else values[rows] * self.units
            )
            k = similarities(self.kind.name, part, self.landmarks, self.gamma)
            _checked(k, np.arange(rows.start, rows.stop))
            k -= (k @ self.shares)[:, None]
            k -= self.column_means
            out[rows] = k @ self.axes


def _checked(kernel: Array, rows: Positions) -> Array:
    if (faults := ~np.isfinite(kernel)).any():
        raise UndefinedDistanceError(int(rows[faults.sum(axis=1).argmax()]))
    return kernel
