"""A kernel block as columns F, with FF' its centred kernel matrix.

With K the kernel among some landmark rows, centred on their mean, and D their shares, let
D^(1/2) K D^(1/2) = U L U'. A row whose centred kernel with the landmarks is k gets the columns
k D^(1/2) U L^(-1/2): its principal coordinates. Where every row is a landmark, that is exact. With
fewer it is Nystrom's approximation, which is how `rank` serves many rows.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rcpca._linalg import Array, Positions, lanczos
from rcpca._stored import FLAG, FLOAT, TEXT, Maybe, Numbers, Part
from rcpca.data.context import Context, shares_of
from rcpca.engine import chunks
from rcpca.preprocess.adjustment import Adjustment
from rcpca.preprocess.similarity import (
    SHIFT_FREE,
    STANDARD,
    median_squared_distance,
    similarities,
    standardising,
    takes_amounts,
)
from rcpca.spec.options import GIVEN_KERNELS, MOST_KERNEL_ROWS
from rcpca.spec.terms import Term

# A low rank is cut from a kernel on twice as many landmarks, and on no fewer than this.
_LEAST_LANDMARKS = 1000


class UndefinedDistanceError(Exception):
    """The metric gives no number for a row, such as the cosine of a row of zeros."""

    def __init__(self, row: int) -> None:
        self.row = row


@dataclass(frozen=True)
class Coordinates:
    """The map from a block's rows to its r columns, through L landmarks.

    Attributes
    ----------
    name, gamma : of the kernel.
    units : what the block's values are multiplied by first.
    whitener : (variables, k) what they and the landmarks are then multiplied by, for Mahalanobis.
    positions : (L,) the landmarks among the training rows. There are none where the variables
        themselves are such columns, as under the linear kernel.
    is_sampled : whether those are only some of the rows.
    landmarks : (L, variables) their values. A given matrix needs none.
    shares, column_means : (L,) by which a row's kernel is centred.
    axes : (L, r) from that to the columns.
    negative, kept : the shares of the absolute eigenvalues that were below 0, and that are kept.
    adjustment, means, factor, spreads : how the columns are adjusted, centred and scaled, and their
        spreads after that.
    """

    name: str
    gamma: float
    units: Array
    positions: Positions
    is_sampled: bool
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
    whitener: Array | None = None

    @classmethod
    def learn(
        cls, values: Array, weights: Array | None, term: Term, scale: bool | str, seed: int
    ) -> Self:
        """Learn the axes from a block's rows, or from its given matrix. `settled` must follow."""
        name, rank = term.kernel, term.option("rank")
        is_given = name in GIVEN_KERNELS
        if name == "linear" and rank is None:
            return cls._of_the_variables(values.shape[1])
        units, whitener = np.ones(0 if is_given else values.shape[1]), None
        if name in STANDARD:
            units, whitener = standardising(name, values, weights)
        elif scale and takes_amounts(name):
            every = shares_of(weights, len(values))
            spreads = np.sqrt(every @ (values - every @ values) ** 2)
            units = 1 / np.where(spreads > 1e-12 * np.abs(values).max(axis=0), spreads, 1.0)
            units = np.sqrt(units) if scale == "pareto" else units
        positions = _landmarks(len(values), weights, rank, seed)
        weights = None if weights is None else weights[positions]
        if is_given:
            landmarks, among = np.empty((len(positions), 0)), values[np.ix_(positions, positions)]
        else:
            landmarks = among = values[positions] * units
        gamma = term.option("gamma") or 0.0
        if name == "rbf" and not gamma:
            gamma = 1 / median_squared_distance(landmarks, weights)
        among = _whitened(among, whitener)
        matrix = _checked(similarities(name, among, among, gamma), positions)

        shares, peak = shares_of(weights, len(positions)), max(matrix.max(), -matrix.min())
        matrix -= (matrix @ shares)[:, None]
        column_means, roots = shares @ matrix, np.sqrt(shares)
        matrix -= column_means
        matrix *= roots
        matrix *= roots[:, None]
        eigenvalues, vectors = np.linalg.eigh(matrix)
        rounding = max(1e-12 * eigenvalues[-1], 1e-14 * peak)
        top = np.flatnonzero(eigenvalues > rounding)[::-1][:rank]
        total = np.abs(eigenvalues[np.abs(eigenvalues) > rounding]).sum() or 1.0
        return cls(
            name,
            gamma,
            units,
            positions,
            len(positions) < len(values),
            landmarks,
            shares,
            column_means,
            axes=vectors[:, top] * roots[:, None] / np.sqrt(eigenvalues[top]),
            negative=float(abs(eigenvalues[eigenvalues < -rounding].sum()) / total),
            kept=float(eigenvalues[top].sum() / total),
            means=np.zeros(len(top)),
            spreads=np.zeros(len(top)),
            whitener=whitener,
        )

    @classmethod
    def _of_the_variables(cls, width: int) -> Self:
        return cls(
            name="linear",
            gamma=0.0,
            units=np.ones(width),
            positions=np.arange(0),
            is_sampled=False,
            landmarks=np.empty((0, width)),
            shares=np.empty(0),
            column_means=np.empty(0),
            axes=np.empty((0, width)),
            negative=0.0,
            kept=1.0,
            means=np.zeros(width),
            spreads=np.zeros(width),
        )

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.means)

    def settled(self, values: Array, out: Array, context: Context, block_scale: str) -> Self:
        """Write the training rows' columns, and return the map that does so for any rows."""
        shares, adjustment = shares_of(context.weights, len(out)), None
        self._principal(values, out)
        before = np.einsum("i,ij,ij->", shares, out, out)
        if context.adjusts and self.name not in SHIFT_FREE:  # the others' variables were adjusted
            adjustment = Adjustment.of_columns(out, context)
            adjustment.with_new_groups(out, context).adjust(out, context)
        means = shares @ out
        out -= means
        variances = np.einsum("i,ij,ij->j", shares, out, out)
        size = 1.0
        if variances.sum() <= 1e-20 * before:  # the groups or the covariates were all there was
            size = np.inf
        elif block_scale == "inertia":
            size = variances.sum()
        elif block_scale == "lambda1":
            size = lanczos(lambda v: (shares * (out @ v)) @ out, self.width)[0]
        factor = float(size**-0.5)
        out *= factor
        spreads = np.sqrt(variances) * factor
        return replace(self, adjustment=adjustment, means=means, factor=factor, spreads=spreads)

    def write(self, values: Array, out: Array, context: Context) -> None:
        """Write the columns of any rows."""
        self._principal(values, out)
        if self.adjustment is not None:
            self.adjustment.with_new_groups(out, context).adjust(out, context)
        out -= self.means
        out *= self.factor

    def _principal(self, values: Array, out: Array) -> None:
        if not len(self.positions):
            out[:] = values
            return
        landmarks = _whitened(self.landmarks, self.whitener)
        for rows in chunks(len(values), len(self.positions)):
            if self.name in GIVEN_KERNELS:
                part = values[rows][:, self.positions]
            else:
                part = _whitened(values[rows] * self.units, self.whitener)
            k = similarities(self.name, part, landmarks, self.gamma)
            _checked(k, np.arange(rows.start, rows.stop))
            k -= (k @ self.shares)[:, None]
            k -= self.column_means
            out[rows] = k @ self.axes


STORED = Part(
    Coordinates,
    {
        "name": TEXT,
        "gamma": FLOAT,
        "units": Numbers("v"),
        "positions": Numbers("L", kinds="i", below="n"),
        "is_sampled": FLAG,
        "landmarks": Numbers("L", "v"),
        "shares": Numbers("L"),
        "column_means": Numbers("L"),
        "axes": Numbers("L", "r"),
        "negative": FLOAT,
        "kept": FLOAT,
        "means": Numbers("r"),
        "spreads": Numbers("r"),
        "factor": FLOAT,
        "adjustment": Maybe(Part(Adjustment, Adjustment.stored, {"J": "r"})),
        "whitener": Maybe(Numbers("v", None)),
    },
)


def _landmarks(n: int, weights: Array | None, rank: int | None, seed: int) -> Positions:
    """Return the rows that have any weight; for a low rank, a sample of them."""
    positions = np.arange(n) if weights is None else np.flatnonzero(weights)
    if rank is None:
        return positions
    number = min(max(2 * rank, _LEAST_LANDMARKS), MOST_KERNEL_ROWS)
    if number >= len(positions):
        return positions
    return np.sort(np.random.default_rng(seed).choice(positions, number, replace=False))


def _whitened(values: Array, whitener: Array | None) -> Array:
    return values if whitener is None else values @ whitener


def _checked(kernel: Array, rows: Positions) -> Array:
    if (faults := ~np.isfinite(kernel)).any():
        raise UndefinedDistanceError(int(rows[faults.sum(axis=1).argmax()]))
    return kernel
