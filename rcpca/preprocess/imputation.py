"""Regularized iterative low-rank imputation, across all the blocks.

The variables are standardised. Then two steps alternate: fit a few principal components to the
completed table, each shrunk by the noise, and refill each row's gaps from its observed cells.
The fixed point is that of Josse and Husson's regularized iterative PCA. The last fill uses the
stored model alone, so a training row and the same row given as new get the same values.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import ROUNDING, Array, Mask, column_squares, ratio, short_gram
from rcpca._stored import FLAG, FLOAT, Entry, Numbers
from rcpca.data.blocks import Blocks
from rcpca.data.schema import Schema
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model

_MOST_RANK = 20
_MOST_STEPS = 500

# On the root mean square change of the filled cells, in standard deviations.
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Imputation(Step):
    """Each row is means + spreads * (factors @ t + noise), with t of unit variance."""

    means: Array
    spreads: Array
    factors: Array
    noise: float
    converged: bool = True

    name = "imputation"
    stored: ClassVar[Mapping[str, Entry]] = {
        "means": Numbers("J"),
        "spreads": Numbers("J"),
        "factors": Numbers("J", None),
        "noise": FLOAT,
        "converged": FLAG,
    }

    @classmethod
    def asked_by(cls, model: Model) -> str | None:
        """It is learnt even with nothing missing, since new rows may have gaps."""
        return "na=impute" if model.options.na == "impute" else None

    @classmethod
    def learn(cls, blocks: Blocks, model: Model, rank: int | None = None) -> tuple[Self, Blocks]:
        x, counts, width = blocks.values, blocks.context.weights, blocks.values.shape[1]
        if blocks.gaps is None and blocks.positions is not None:  # a draw or fold of complete data
            return cls(np.zeros(width), np.zeros(width), np.zeros((width, 0)), 1.0), blocks
        if counts is not None:  # of a draw, since row_weights is refused
            x = x.repeat(counts.astype(np.intp), axis=0)
        step = cls.of(x, rank, 0 if model.response is None else blocks.schema.places[0].stop)
        return step, step.apply(blocks)

    def learn_again(self, blocks: Blocks, model: Model) -> tuple[Step, Blocks]:
        return self.learn(blocks, model, self.rank)

    def apply(self, blocks: Blocks) -> Blocks:
        if blocks.gaps is not None:
            self.fill(blocks.values)
        return blocks

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        yield "Missing values", f"imputed at rank {self.rank}"

    def check(self, blocks: Blocks, model: Model) -> Iterator[str]:
        if not self.converged:
            yield (
                "The imputation was still changing when it stopped, which happens when most of a "
                "block is missing. Check the result against na=drop."
            )

    @property
    def rank(self) -> int:
        """The number of components."""
        return int(self.factors.shape[1])

    def with_means(self) -> Self:
        """Return the step that gives each gap its mean, and so borrows from no other block."""
        return replace(self, factors=self.factors[:, :0])

    def within_blocks(self) -> Step:
        """Return the step that fills each block's gaps from that block alone."""
        return _WithinBlocks()

    def fill(self, x: Array) -> None:
        """Replace each NaN, in place, with what the row's observed cells predict."""
        step = max(4_000_000 // (x.shape[1] + self.rank**2 + 1), 1)
        for start in range(0, len(x), step):
            chunk = x[start : start + step]
            missing = np.isnan(chunk)
            if missing.any():
                z = ratio(np.where(missing, 0, chunk - self.means), self.spreads)
                predicted = _predict(z, missing, self.factors, self.noise)
                np.copyto(chunk, self.means + self.spreads * predicted, where=missing)

    @classmethod
    def of(cls, x: Array, rank: int | None = None, response_width: int = 0) -> Self:
        """Fit the model to x, which has NaN for missing cells and is left as it is.

        The first `response_width` columns are a response's. They take no part, so no filled cell
        can give it away.
        """
        missing = np.isnan(x)
        observed = np.maximum(len(x) - missing.sum(axis=0), 1)
        means = np.nansum(x, axis=0) / observed
        z = np.where(missing, 0, x - means)
        remainders = z.sum(axis=0) / observed
        means += remainders
        np.subtract(z, remainders, out=z, where=~missing)
        peaks = np.abs(z).max(axis=0)
        spreads = peaks * np.sqrt(column_squares(ratio(z, peaks)) / observed)
        spreads[spreads <= ROUNDING * np.abs(means)] = 0
        spreads[:response_width] = 0
        varying = spreads > 0
        factors = np.zeros((x.shape[1], 0))
        if varying.sum() < 2:
            return cls(means, spreads, factors, 1.0)
        z, missing = z[:, varying] / spreads[varying], missing[:, varying]

        rank = rank or _choose_rank(z)
        shift = np.zeros(z.shape[1])
        converged = False
        for _ in range(_MOST_STEPS):
            centre = z.mean(axis=0)
            z -= centre
            shift += centre
            loadings, noise = _shrunk_components(z, rank, 1 - float(missing.mean()))
            before = z[missing]
            z[missing] = 0
            z[missing] = after = _predict(z, missing, loadings, noise)[missing]
            if converged := bool(np.sum((after - before) ** 2) <= _TOLERANCE**2 * len(after)):
                break
        factors = np.zeros((x.shape[1], rank))
        factors[varying] = loadings
        means[varying] += shift * spreads[varying]
        return cls(means, spreads, factors, noise, converged)


@dataclass(frozen=True)
class _WithinBlocks(Step):
    """For measuring agreement: a cell that the other blocks predict would agree with them."""

    @classmethod
    def asked_by(cls, model: Model) -> None:
        return None

    @classmethod
    def learn(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        return cls(), cls().apply(blocks)

    def apply(self, blocks: Blocks) -> Blocks:
        for place in blocks.schema.places:
            if np.isnan(own := blocks.values[:, place]).any():
                Imputation.of(own).fill(own)
        return blocks

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        yield "Missing values", "imputed within each block"


def _choose_rank(z: Array) -> int:
    """Count the eigenvalues that stand above those of noise, and allow one more.

    Shrinkage makes a spare component cheap. No random split is used, so the order of the rows
    cannot change the answer.
    """
    n, width = len(z) - 1, z.shape[1]
    order = min(n, width)
    values = np.linalg.eigvalsh(short_gram(z))[::-1][:order]
    edge = (1 + np.sqrt(order / max(n, width))) ** 2  # Marchenko and Pastur's, over the mean
    rank = 0
    while rank < order - 1 and values[rank] > edge * values[rank:].mean():
        rank += 1
    return max(min(rank + 1, order // 2, _MOST_RANK), 1)


def _shrunk_components(z: Array, rank: int, observed_share: float) -> tuple[Array, float]:
    values, vectors = np.linalg.eigh(short_gram(z) / len(z))
    total, values, vectors = values.sum(), values[-rank:].clip(0), vectors[:, -rank:]
    if len(vectors) < z.shape[1]:
        vectors = ratio(z.T @ vectors, np.sqrt(values * len(z)))
    # Filled cells have no residual, so the discarded eigenvalues understate the noise.
    discarded = max(min(len(z) - 1, z.shape[1]) - rank, 1)
    noise = max((total - values.sum()) / discarded / observed_share, 1e-12 * total)
    return vectors * np.sqrt((values - noise).clip(0)), float(noise)


def _predict(z: Array, missing: Mask, factors: Array, noise: float) -> Array:
    """Return each row's ridge fit on the factors, from its observed cells; z is 0 elsewhere."""
    rank = factors.shape[1]
    pairs = (factors[:, :, None] * factors[:, None, :]).reshape(len(factors), rank * rank)
    grams = ((~missing).astype(float) @ pairs).reshape(len(z), rank, rank) + noise * np.eye(rank)
    scores = np.linalg.solve(grams, (z @ factors)[:, :, None])[:, :, 0]
    return np.asarray(scores @ factors.T)
