"""The step of na=model, which fills gaps from a factor model of the blocks.

With each variable in units of its noise the model has the form of an `Imputation`, and so is
stored, and fills any rows, in the same way.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca._stored import Entry, Numbers
from rcpca._text import count
from rcpca.data.schema import Schema
from rcpca.preprocess.group_factors import group_factors
from rcpca.preprocess.imputation import Imputation, standardise
from rcpca.spec.model import Model

_MOST_RANK = 30


@dataclass(frozen=True)
class FactorModel(Imputation):
    """Its `spreads` are those of the noise. `doubts` are the posterior variances of `factors`."""

    doubts: Array = field(kw_only=True)

    name = "factor model"
    stored: ClassVar[Mapping[str, Entry]] = {
        **Imputation.stored,
        "factors": Numbers("J", "rank"),
        "doubts": Numbers("J", "rank"),
    }

    @classmethod
    def asked_by(cls, model: Model) -> str | None:
        return "na=model" if model.options.na == "model" else None

    @classmethod
    def without_factors(cls, means: Array, spreads: Array) -> Self:
        none = np.zeros((len(means), 0))
        return cls(means, spreads, none, 1.0, doubts=none)

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        if self.rank:
            yield "Missing values", f"filled by a model of {count(self.rank, 'factor')}"
        else:
            yield "Missing values", "filled by means, as the model found no factor"

    def ridge(self, missing: Mask) -> Array:
        """Loadings that are in doubt tell less of a row's factors."""
        return np.asarray((1 + ~missing @ self.doubts)[:, None] * np.eye(self.rank))

    @classmethod
    def of(
        cls, x: Array, schema: Schema, used: int, rank: int | None = None, response_width: int = 0
    ) -> Self:
        means, spreads, z, missing = standardise(x, response_width)
        varying = spreads > 0
        if varying.sum() < 2 or rank == 0:
            return cls.without_factors(means, spreads)
        most = min(rank or _MOST_RANK, max(len(x) - used - 1, 1), z.shape[1] - 1)
        widths = np.array([varying[place].sum() for place in schema.places])
        found = group_factors(z, missing, widths[widths > 0], most, used)

        # A variable's mean, and then its loadings, in its own unit.
        terms, noise = np.zeros((x.shape[1], 1 + found.loadings.shape[1])), spreads.copy()
        terms[varying] = spreads[varying, None] * np.column_stack([found.shifts, found.loadings])
        terms[:, 0] += means
        noise[varying] *= np.sqrt(found.noise)
        for place, total in _constant_sums(x, schema, spreads):
            excess = terms[place].sum(axis=0)
            excess[0] -= total
            variances = (noise[place] / noise[place].max()) ** 2
            terms[place] -= np.outer(variances / variances.sum(), excess)
        factors, doubts = np.zeros((2, x.shape[1], found.loadings.shape[1]))
        doubts[varying] = found.variances / found.noise[:, None]
        factors[varying] = terms[varying, 1:] / noise[varying, None]
        return cls(terms[:, 0].copy(), noise, factors, 1.0, found.converged, doubts=doubts)


def _constant_sums(x: Array, schema: Schema, spreads: Array) -> Iterator[tuple[slice, float]]:
    """Yield the variables that have one sum in every row: a category's levels, or a composition.

    Their fills must keep it, or the block would gain a dimension that only the filled rows have.
    """
    for encoding, block in zip(schema.encodings.values(), schema.places, strict=True):
        levels = [encoding.places[j] for j in encoding.categories]
        for place in [*(slice(block.start + p.start, block.start + p.stop) for p in levels), block]:
            sums = x[:, place].sum(axis=1)
            sums = sums[~np.isnan(sums)]
            if len(sums) > 2 and np.ptp(sums) < 1e-6 * spreads[place].max(initial=0):
                yield place, float(sums.mean())
