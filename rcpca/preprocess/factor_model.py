"""The step of na=model, which imputes from the group factor analysis in `group_factors.py`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca._stored import ArrayEntry, Attribute, Entry
from rcpca._text import pluralize
from rcpca.data.schema import Schema
from rcpca.preprocess.group_factors import fit_group_factors
from rcpca.preprocess.imputation import Imputation, standardize_observed
from rcpca.spec.model import Model

_MAX_RANK = 30

# Row sums whose range is below this many standard deviations count as constant.
_CONSTANT_SUM_TOL = 1e-6


@dataclass(frozen=True)
class FactorModel(Imputation):
    """The fitted factor model, in the form of an `Imputation`.

    `scales` are the standard deviations of the noise, so `noise_variance` is 1. In those units,
    `loading_variances` are the posterior variances of the `loadings`.
    """

    loading_variances: Array = field(kw_only=True)

    name = "factor model"
    stored: ClassVar[Mapping[str, Entry]] = {
        **Imputation.stored,
        "doubts": Attribute("loading_variances", ArrayEntry("J", "rank")),
    }

    @classmethod
    def find_requesting_option(cls, model: Model) -> str | None:
        return "na=model" if model.options.na == "model" else None

    @classmethod
    def from_means(cls, means: Array, scales: Array) -> Self:
        no_factors = np.zeros((len(means), 0))
        return cls(means, scales, no_factors, 1.0, loading_variances=no_factors)

    @classmethod
    def fit_array(
        cls,
        x: Array,
        schema: Schema,
        dof_used: int,
        rank: int | None = None,
        n_response_columns: int = 0,
    ) -> Self:
        """Fit the factor model to x, which has NaN for missing cells. `rank` is an upper limit."""
        means, stds, z, missing = standardize_observed(x, n_response_columns)
        varying = stds > 0
        if varying.sum() < 2 or rank == 0:
            return cls.from_means(means, stds)
        n_rows, n_variables = x.shape
        max_rank = min(rank or _MAX_RANK, max(n_rows - dof_used - 1, 1), z.shape[1] - 1)
        block_sizes = [
            int(varying[block].sum()) for block in schema.block_slices if varying[block].any()
        ]
        fit = fit_group_factors(z, missing, block_sizes, max_rank, dof_used)
        n_factors = fit.loadings.shape[1]

        # Each row holds a variable's mean and then its loadings, in the variable's original unit.
        coefficients = np.zeros((n_variables, 1 + n_factors))
        coefficients[varying] = stds[varying, None] * np.column_stack(
            [fit.intercepts, fit.loadings]
        )
        coefficients[:, 0] += means
        noise_stds = stds.copy()
        noise_stds[varying] *= np.sqrt(fit.noise_variances)

        # Enforce each sum constraint, by correcting the variables in proportion to their noise.
        for variables, total in _find_constant_sums(x, schema, stds):
            excess = coefficients[variables].sum(axis=0)
            excess[0] -= total
            variances = (noise_stds[variables] / noise_stds[variables].max()) ** 2
            coefficients[variables] -= np.outer(variances / variances.sum(), excess)

        loadings = np.zeros((n_variables, n_factors))
        loadings[varying] = coefficients[varying, 1:] / noise_stds[varying, None]
        loading_variances = np.zeros((n_variables, n_factors))
        loading_variances[varying] = fit.loading_variances / fit.noise_variances[:, None]
        step = cls(
            means=coefficients[:, 0].copy(),
            scales=noise_stds,
            loadings=loadings,
            noise_variance=1.0,
            converged=fit.converged,
            loading_variances=loading_variances,
        )
        return step.fit_ranges(x, schema)

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        if self.rank:
            yield "Missing values", f"imputed by a model of {pluralize(self.rank, 'factor')}"
        else:
            yield "Missing values", "imputed by means, as the model found no factor"

    def compute_penalty(self, missing: Mask) -> Array:
        """Return a penalty per row, which grows with the uncertainty of its observed loadings."""
        diagonals = 1 + ~missing @ self.loading_variances
        return np.asarray(diagonals[:, None] * np.eye(self.rank))


def _find_constant_sums(x: Array, schema: Schema, stds: Array) -> Iterator[tuple[slice, float]]:
    """Yield each slice of variables with the same sum in every complete row, and that sum.

    Examples are the indicators of a categorical column, and a composition. Imputed rows must keep
    the sum, or the block would gain a dimension that only they have.
    """
    for encoding, block in zip(schema.encodings.values(), schema.block_slices, strict=True):
        candidates = []
        for j in encoding.categories:
            indicators = encoding.variable_slices[j]
            candidates.append(slice(block.start + indicators.start, block.start + indicators.stop))
        candidates.append(block)
        for variables in candidates:
            sums = x[:, variables].sum(axis=1)
            sums = sums[~np.isnan(sums)]
            if len(sums) > 2 and np.ptp(sums) < _CONSTANT_SUM_TOL * stds[variables].max(initial=0):
                yield variables, float(sums.mean())
