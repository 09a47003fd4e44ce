"""Regularized iterative low-rank imputation, across all the blocks.

The variables are standardised. Then two steps alternate: fit a few principal components to the
completed table, each shrunk by the noise, and refill each row's gaps from its observed cells.
The fixed point is that of Josse and Husson's regularized iterative PCA. The last fill uses the
stored model alone, so a training row and the same row given as new get the same values.

Any groups and covariates are first taken out, as the observed cells show them, and are put back
into the filled cells.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import ROUNDING, Array, Mask, column_squares, ratio, short_gram
from rcpca._stored import FLAG, FLOAT, Entry, Maybe, Numbers, Part
from rcpca.data.blocks import Blocks
from rcpca.data.schema import Schema
from rcpca.preprocess.adjustment import Adjustment
from rcpca.preprocess.effects import Averages
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model

_MOST_RANK = 20
_MOST_STEPS = 500

# On the root mean square change of the filled cells, in standard deviations.
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Imputation(Step):
    """After any `adjustment`, a row is means + spreads * (factors @ t + noise), t of variance 1."""

    means: Array
    spreads: Array
    factors: Array
    noise: float
    converged: bool = True
    adjustment: Adjustment | None = None

    name = "imputation"
    stored: ClassVar[Mapping[str, Entry]] = {
        "means": Numbers("J"),
        "spreads": Numbers("J"),
        "factors": Numbers("J", None),
        "noise": FLOAT,
        "converged": FLAG,
        "adjustment": Maybe(Part(Adjustment, Adjustment.stored)),
    }

    @classmethod
    def asked_by(cls, model: Model) -> str | None:
        """It is learnt even with nothing missing, since new rows may have gaps."""
        return "na=impute" if model.options.na == "impute" else None

    @classmethod
    def learn(cls, blocks: Blocks, model: Model, rank: int | None = None) -> tuple[Self, Blocks]:
        x, context, width = blocks.values, blocks.context, blocks.values.shape[1]
        if blocks.gaps is None and blocks.positions is not None:  # a draw or fold of complete data
            return cls.without_factors(np.zeros(width), np.zeros(width)), blocks
        adjustment, used = None, 1
        if context.adjusts:
            adjustment, x = Adjustment.of_variables(x, blocks, model), x.copy()
            adjustment.adjust(x, context)
            used = adjustment.used
        if context.weights is not None:  # of a draw, since row_weights is refused
            x = x.repeat(context.weights.astype(np.intp), axis=0)
        response_width = 0 if model.response is None else blocks.schema.places[0].stop
        step = replace(cls.of(x, blocks.schema, used, rank, response_width), adjustment=adjustment)
        return step, step.apply(blocks)

    @classmethod
    def by_means(cls, blocks: Blocks, model: Model) -> Self:
        """Return the step that gives each gap its mean, with any group's and covariates' effect."""
        x, context = blocks.values, blocks.context
        adjustment = Adjustment.of_variables(x, blocks, model) if context.adjusts else None
        means = Averages.of(x, context).overall(x)
        return replace(cls.without_factors(means, np.zeros_like(means)), adjustment=adjustment)

    @classmethod
    def without_factors(cls, means: Array, spreads: Array) -> Self:
        """Return the step that fills in these means."""
        return cls(means, spreads, np.zeros((len(means), 0)), 1.0)

    def learn_again(self, blocks: Blocks, model: Model) -> tuple[Step, Blocks]:
        return self.learn(blocks, model, self.rank)

    def apply(self, blocks: Blocks) -> Blocks:
        if blocks.gaps is not None:
            _fill_adjusted(blocks, self.adjustment, self.fill)
        return blocks

    def of_blocks(self, schema: Schema, blocks: Sequence[int]) -> Self:
        adjustment = self.adjustment and self.adjustment.of_blocks(schema, blocks)
        return replace(super().of_blocks(schema, blocks), adjustment=adjustment)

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
        return replace(self.without_factors(self.means, self.spreads), adjustment=self.adjustment)

    def within_blocks(self) -> Step:
        """Return the step that fills each block's gaps from that block alone."""
        return _WithinBlocks(self.adjustment)

    def fill(self, x: Array) -> None:
        """Replace each NaN, in place, with what the row's observed cells predict."""
        step = max(4_000_000 // (x.shape[1] + self.rank**2 + 1), 1)
        for start in range(0, len(x), step):
            chunk = x[start : start + step]
            missing = np.isnan(chunk)
            if missing.any():
                z = ratio(np.where(missing, 0, chunk - self.means), self.spreads)
                predicted = _predict(z, missing, self.factors, self.ridge(missing))
                np.copyto(chunk, self.means + self.spreads * predicted, where=missing)

    def ridge(self, missing: Mask) -> Array:
        """Return the penalty on the factors of rows with these gaps, for all or for each."""
        return self.noise * np.eye(self.rank)

    @classmethod
    def of(
        cls, x: Array, schema: Schema, used: int, rank: int | None = None, response_width: int = 0
    ) -> Self:
        """Fit the model to x, which has NaN for missing cells and is left as it is.

        The first `response_width` columns are a response's. They take no part, so no filled cell
        can give it away. The rows have lost the degrees of freedom `used`, the mean's included.
        """
        means, spreads, z, missing = standardise(x, response_width)
        varying = spreads > 0
        if varying.sum() < 2:
            return cls.without_factors(means, spreads)
        rank = rank or _choose_rank(z, used)
        shift = np.zeros(z.shape[1])
        converged = False
        for _ in range(_MOST_STEPS):
            centre = z.mean(axis=0)
            z -= centre
            shift += centre
            loadings, noise = _shrunk_components(z, rank, 1 - float(missing.mean()))
            before = z[missing]
            z[missing] = 0
            z[missing] = after = _predict(z, missing, loadings, noise * np.eye(rank))[missing]
            if converged := bool(np.sum((after - before) ** 2) <= _TOLERANCE**2 * len(after)):
                break
        factors = np.zeros((x.shape[1], rank))
        factors[varying] = loadings
        means[varying] += shift * spreads[varying]
        return cls(means, spreads, factors, noise, converged)


@dataclass(frozen=True)
class _WithinBlocks(Step):
    """For measuring agreement: a cell that the other blocks predict would agree with them.

    It serves na=model too, so that one calibration of the tests holds for both.
    """

    adjustment: Adjustment | None

    @classmethod
    def asked_by(cls, model: Model) -> None:
        return None

    @classmethod
    def learn(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        adjusts = blocks.context.adjusts
        step = cls(Adjustment.of_variables(blocks.values, blocks, model) if adjusts else None)
        return step, step.apply(blocks)

    def apply(self, blocks: Blocks) -> Blocks:
        used = 1 if self.adjustment is None else self.adjustment.used

        def fill(x: Array) -> None:
            for b, place in enumerate(blocks.schema.places):
                if np.isnan(own := x[:, place]).any():
                    Imputation.of(own, blocks.schema.of_blocks([b]), used).fill(own)

        _fill_adjusted(blocks, self.adjustment, fill)
        return blocks

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        yield "Missing values", "imputed within each block"


def _fill_adjusted(
    blocks: Blocks, adjustment: Adjustment | None, fill: Callable[[Array], None]
) -> None:
    """Fill the blocks' gaps in place, by what `fill` makes of the adjusted rows."""
    if adjustment is None:
        fill(blocks.values)
        return
    adjustment, x = adjustment.with_new_groups(blocks.values, blocks.context), blocks.values.copy()
    adjustment.adjust(x, blocks.context)
    fill(x)
    np.copyto(blocks.values, adjustment.undo(x, blocks.context), where=np.isnan(blocks.values))


def standardise(x: Array, response_width: int) -> tuple[Array, Array, Array, Mask]:
    """Return the observed cells' means and spreads, and of what varies, the values and the gaps.

    The values have 0 for a gap. A response counts as not varying.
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
    return means, spreads, z[:, varying] / spreads[varying], missing[:, varying]


def _choose_rank(z: Array, used: int) -> int:
    """Count the eigenvalues that stand above those of noise, and allow one more.

    Shrinkage makes a spare component cheap. No random split is used, so the order of the rows
    cannot change the answer.
    """
    n, width = max(len(z) - used, 1), z.shape[1]
    order = min(n, width)
    values = np.linalg.eigvalsh(short_gram(z))[::-1][:order]
    edge = (1 + np.sqrt(order / max(n, width))) ** 2  # Marchenko and Pastur's, over the mean
    rank = 0
    while rank < order - 1 and values[rank] > edge * values[rank:].mean():
        rank += 1
    return max(min(rank + 1, order // 2, _MOST_RANK), 1)


def _shrunk_components(z: Array, rank: int, observed_share: float) -> tuple[Array, float]:
    values, vectors = np.linalg.eigh(short_gram(z) / len(z))
    total = values.sum()
    values, vectors = values[-rank:].clip(0), vectors[:, -rank:]
    if len(vectors) < z.shape[1]:
        vectors = ratio(z.T @ vectors, np.sqrt(values * len(z)))
    # Filled cells have no residual, so the discarded eigenvalues understate the noise.
    discarded = max(min(len(z) - 1, z.shape[1]) - rank, 1)
    noise = max((total - values.sum()) / discarded / observed_share, 1e-12 * total)
    return vectors * np.sqrt((values - noise).clip(0)), float(noise)


def _predict(z: Array, missing: Mask, factors: Array, ridge: Array) -> Array:
    """Return each row's ridge fit on the factors, from its observed cells; z is 0 elsewhere."""
    rank = factors.shape[1]
    pairs = (factors[:, :, None] * factors[:, None, :]).reshape(len(factors), rank * rank)
    grams = ((~missing).astype(float) @ pairs).reshape(len(z), rank, rank) + ridge
    scores = np.linalg.solve(grams, (z @ factors)[:, :, None])[:, :, 0]
    return np.asarray(scores @ factors.T)
