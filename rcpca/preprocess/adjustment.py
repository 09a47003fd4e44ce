"""The options `groups` and `adjust`, which regress group and covariate effects out of the data.

Each variable is regressed on the groups and the covariates jointly, as in an analysis of
covariance, so the slopes are the pooled within-group slopes. The overall mean is added back to the
residuals, so that the scaling step which follows works as usual. Missing cells are ignored.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask, safe_divide
from rcpca._stored import INTEGER, ArrayEntry, Attribute, Entry
from rcpca._text import join_labels, pluralize, quote_label
from rcpca.data.blocks import Blocks
from rcpca.data.limits import MIN_ROWS
from rcpca.data.rows import RowContext
from rcpca.data.schema import Schema
from rcpca.engine import CACHED_CELLS, compute_compact_svd, iter_row_chunks
from rcpca.errors import DataError
from rcpca.preprocess.group_averager import GroupAverager
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model, get_scalings, is_multilevel
from rcpca.spec.values import as_name_tuple

# A residual below this proportion of a variable's magnitude is the regression's rounding error.
# A covariate that varies as little is constant, and gets no slope.
_RESIDUAL_TOL = 1e-11

# A combination of the covariates that has less than this proportion of its variance in the rows
# where a variable is observed gets no slope for that variable.
_OBSERVED_VARIANCE_TOL = 1e-10

# A chunk has at least so many rows and columns, which fill a line of the cache in either layout.
_MIN_CHUNK_SIDE = 8


@dataclass(frozen=True)
class _CovariateDesign:
    """The q covariates of n rows, with a basis of the r dimensions that they add to the groups.

    Attributes
    ----------
    means, centred : (q,) and (n, q), of the covariates.
    basis : (n, r) centred within groups, uncorrelated, and of variance 1.
    to_slopes : (q, r) maps the coefficients of the basis to the slopes of the covariates.
    """

    means: Array
    centred: Array
    basis: Array
    to_slopes: Array

    @classmethod
    def fit(cls, covariates: Array, averager: GroupAverager) -> Self:
        means = averager.compute_means(covariates)
        centred = covariates - means
        stds = averager.compute_stds(centred)
        varying = stds > _RESIDUAL_TOL * np.abs(means)
        if not varying.any():
            return cls(means, centred, np.empty((len(centred), 0)), np.empty((len(means), 0)))

        within_groups = centred - averager.compute_group_means(centred)[averager.codes]
        design = within_groups[:, varying] / stds[varying]
        magnitudes = 100 * np.hypot(means[varying] / stds[varying], 1)
        _, singular_values, right_vectors = compute_compact_svd(
            design * np.sqrt(averager.sample_weight)[:, None], magnitudes
        )
        whitening = right_vectors / singular_values
        to_slopes = np.zeros((len(means), len(singular_values)))
        to_slopes[varying] = whitening / stds[varying, None]
        return cls(means, centred, design @ whitening, to_slopes)

    def fit_slopes(self, y: Array, averager: GroupAverager) -> Array:
        """Return the (q, variables) least-squares slopes of variables centred within groups."""
        if averager.missing is None or not self.basis.size:
            coefficients = (self.basis * averager.sample_weight[:, None]).T @ y
        else:
            observed = ~averager.missing
            coefficients = _regress_observed_cells(
                np.where(observed, y, 0), observed, self.basis, replace(averager, missing=None)
            )
        return np.asarray(self.to_slopes @ coefficients)


@dataclass(frozen=True)
class Adjustment(Step):
    """The regression of J variables on G groups and q covariates. Without groups, G is 1.

    Attributes
    ----------
    means, stds : (J,) of the unadjusted variables.
    covariate_means : (q,) of the covariates.
    slopes : (q, J) the regression coefficients of the covariates.
    is_fitted_group : (G,) whether a group had any rows of positive weight.
    group_effects : (G, J) each group's mean minus the overall mean, at the covariate means.
    slope_scales : (G, J) the multiplier of the slopes in each group. It is 1 except for a scaled
        numeric response, which each group may have measured in a different unit.
    residual_scales : (G, J) the multiplier of each group's residuals. For a scaled variable it
        gives every group the pooled standard deviation. It is 0 where the residuals vanish.
    pooled_stds : (J,) the standard deviations of the residuals, pooled over the groups.
    is_scaled : (J,) whether a variable is scaled within groups.
    is_indicator : (J,) whether a variable is an indicator, which is scaled by the square root of
        its level's proportion and not by its standard deviation.
    design_rank : the degrees of freedom used by the regression, including the mean.
    """

    means: Array
    stds: Array
    covariate_means: Array
    slopes: Array
    is_fitted_group: Mask
    group_effects: Array
    slope_scales: Array
    residual_scales: Array
    pooled_stds: Array
    is_scaled: Mask
    is_indicator: Mask
    design_rank: int

    name = "adjustment"
    stored: ClassVar[Mapping[str, Entry]] = {
        "means": ArrayEntry("J"),
        "spreads": Attribute("stds", ArrayEntry("J")),
        "covariate_means": ArrayEntry("q"),
        "slopes": ArrayEntry("q", "J"),
        "seen": Attribute("is_fitted_group", ArrayEntry("G", kinds="b")),
        "effects": Attribute("group_effects", ArrayEntry("G", "J")),
        "units": Attribute("slope_scales", ArrayEntry("G", "J")),
        "stretches": Attribute("residual_scales", ArrayEntry("G", "J")),
        "pooled": Attribute("pooled_stds", ArrayEntry("J")),
        "scaled": Attribute("is_scaled", ArrayEntry("J", kinds="b")),
        "indicators": Attribute("is_indicator", ArrayEntry("J", kinds="b")),
        "used": Attribute("design_rank", INTEGER),
    }
    needs_only_moments = True

    @classmethod
    def find_requesting_option(cls, model: Model) -> str | None:
        if model.options.groups:
            return "groups"
        return "adjust" if model.options.adjust else None

    @classmethod
    def fit(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        """Fit the regression. Imputed cells do not count towards a group's standard deviation."""
        step = cls.fit_variables(blocks.values, blocks, model)
        if blocks.missing is not None:
            observed_fit = cls.fit_variables(blocks.mask_imputed_values(), blocks, model)
            step = replace(
                step,
                residual_scales=observed_fit.residual_scales,
                pooled_stds=observed_fit.pooled_stds,
            )
        return step, step.transform(blocks)

    def transform(self, blocks: Blocks) -> Blocks:
        """Adjust the rows. The effect and scale of a new group are estimated from its own rows."""
        step = self.fit_new_groups(blocks.values, blocks.context)
        if step is not self and blocks.missing is not None:
            observed_fit = self.fit_new_groups(blocks.mask_imputed_values(), blocks.context)
            step = replace(step, residual_scales=observed_fit.residual_scales)
        step.adjust(blocks.values, blocks.context)
        return replace(blocks, unadjusted_stds=self.stds)

    def inverse_transform(self, values: Array, context: RowContext) -> Array:
        """Undo the scaling within groups and add the effects back. A new group's effect is 0."""
        codes = context.get_group_codes(len(values))
        step = self._pad_groups(int(codes.max(initial=0)) + 1)
        restored = safe_divide(values - self.means, step.residual_scales[codes])
        restored += step.predict_effects(context, len(values))
        restored += self.means
        return restored

    @classmethod
    def is_reversible(cls, context: RowContext) -> bool:
        """Whether the rows have only groups, and all have some weight.

        The inverse must map a variable's equal values in a group to equal values, or a variable
        that is constant in a fold would be scaled up from rounding error. Covariate effects are
        rounded differently in each row. A row of weight 0 is lost where its group is constant.
        """
        has_weight = context.weights is None or bool(context.weights.all())
        return context.covariates is None and has_weight

    def to_target_step(self, scale_groups: bool) -> Self:
        """Stop scaling indicators within groups, since a probability has no unit.

        Unless `scale_groups` is true, stop scaling the numeric variables too.
        """
        is_unscaled = self.is_scaled & self.is_indicator if scale_groups else self.is_scaled
        if not is_unscaled.any():
            return self
        return replace(
            self,
            residual_scales=np.where(is_unscaled, self.pooled_stds > 0, self.residual_scales),
            is_scaled=self.is_scaled & ~is_unscaled,
        )

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        if schema.group_labels is not None:
            names = " and ".join(map(quote_label, as_name_tuple(model.options.groups)))
            noun = "subject" if model.options.groups == model.options.subject else "group"
            yield "Rows", f"{pluralize(len(schema.group_labels), noun)} by {names}"
        if schema.covariate_encodings:
            yield "Rows", f"adjusted for {join_labels(as_name_tuple(model.options.adjust))}"

    def get_notes(self, model: Model) -> Iterator[str]:
        if is_multilevel(model):
            yield (
                "This is a multilevel analysis, of the variation within subjects. A new subject "
                "needs two rows, and its numeric predictions do not include its own mean."
            )
        yield "Variances and correlations are computed after adjusting for groups or covariates."
        if len(self.slopes) and self.is_scaled.any():
            yield (
                "A covariate has one slope for all the groups, which are scaled afterwards. If "
                "its slope differs between them, part of its effect stays in the components. "
                "rcpca.describe shows how much."
            )

    def check(self, blocks: Blocks, model: Model) -> list[str]:
        """Refuse an adjustment that leaves too few degrees of freedom, or no response."""
        context = blocks.context
        if context.is_multilevel and model.response is not None:
            self._check_response_varies(blocks.schema, model)
        n_rows = len(blocks)
        n_counted = n_rows if context.weights is None else int(np.count_nonzero(context.weights))
        min_dof = MIN_ROWS - 1
        if n_counted - self.design_rank >= min_dof:
            return []
        rows = f"{n_counted:,} rows"
        if n_counted < n_rows:
            rows += " with a weight above 0"
        regressors = {"groups": context.groups, "covariates": context.covariates}
        causes = " and the ".join(name for name, values in regressors.items() if values is not None)
        raise DataError(
            f"the {causes} use up {self.design_rank:,} degrees of freedom of the {rows}, and a fit "
            f"needs {min_dof} more. Use fewer covariates, merge some levels, or add rows."
        )

    @property
    def extra_dof_used(self) -> int:
        return self.design_rank - 1

    @classmethod
    def fit_variables(cls, x: Array, blocks: Blocks, model: Model) -> Self:
        """Fit to x, which has the rows and variables of `blocks`, with the model's scaling."""
        schema = blocks.schema
        context = blocks.context
        # Subjects share one scale: standardised separately, every pair would become +1 and -1.
        scale_groups = context.groups is not None and not context.is_multilevel
        is_scaled = schema.expand_block_flags(
            [scale is True and scale_groups for scale, _ in get_scalings(model)]
        )
        is_response = schema.expand_block_flags(
            [name == model.response for name in schema.block_names]
        )
        has_group_units = is_scaled & is_response & ~schema.is_indicator
        return cls._fit_regression(x, context, is_scaled, schema.is_indicator, has_group_units)

    @classmethod
    def fit_unscaled(cls, x: Array, context: RowContext) -> Self:
        """Fit to arbitrary columns, without scaling within groups."""
        all_false = np.zeros(x.shape[1], dtype=bool)
        return cls._fit_regression(x, context, all_false, all_false, all_false)

    @classmethod
    def _fit_regression(
        cls,
        x: Array,
        context: RowContext,
        is_scaled: Mask,
        is_indicator: Mask,
        has_group_units: Mask,
    ) -> Self:
        """Fit to the cells of x that are not NaN, without modifying x.

        The variables are fitted a few at a time, so that no array of residuals is as large as x.
        """
        n_rows, n_variables = x.shape
        averager = GroupAverager.from_context(context, n_rows)
        design = _CovariateDesign.fit(context.get_covariates(n_rows), averager)
        max_cells = max(CACHED_CELLS, _MIN_CHUNK_SIDE * n_rows)
        parts = []
        for chunk in iter_row_chunks(max(n_variables, 1), n_rows, max_cells=max_cells):
            columns = np.ascontiguousarray(x[:, chunk])
            flags = (is_scaled[chunk], is_indicator[chunk], has_group_units[chunk])
            parts.append(cls._fit_chunk(columns, averager.ignore_missing(columns), design, *flags))
        return cls.concatenate(parts)

    @classmethod
    def _fit_chunk(
        cls,
        x: Array,
        averager: GroupAverager,
        design: _CovariateDesign,
        is_scaled: Mask,
        is_indicator: Mask,
        has_group_units: Mask,
    ) -> Self:
        """Fit the regression of some of the variables.

        For the variables in `has_group_units`, each group is standardised before the slopes are
        estimated, because the groups may have measured a response in different units.
        """
        codes = averager.codes
        is_fitted_group = averager.is_weighted_group
        means = averager.compute_means(x)
        residuals = x - means
        stds = averager.compute_stds(residuals)
        tolerance = _compute_residual_tolerance(means, stds)
        group_effects = averager.compute_group_means(residuals)
        residuals -= group_effects.take(codes, axis=0)

        slope_scales = np.ones_like(group_effects)
        slopes = np.zeros((0, x.shape[1]))
        if design.means.size:
            row_scales = np.ones((1, 1))
            if has_group_units.any():
                within_stds = averager.compute_stds(residuals)
                relative_stds = averager.compute_relative_stds(residuals, within_stds)
                relative_stds[relative_stds * within_stds <= tolerance] = 0
                is_rescaled = has_group_units & is_fitted_group[:, None]
                slope_scales = np.where(is_rescaled, relative_stds, 1.0)
                row_scales = slope_scales[codes]
            rescaled = safe_divide(residuals, row_scales) if has_group_units.any() else residuals
            slopes = design.fit_slopes(rescaled, averager)
            residuals -= design.centred @ slopes * row_scales
            corrections = averager.compute_group_means(residuals)
            residuals -= corrections[codes]
            group_effects += corrections

        pooled_stds = averager.compute_stds(residuals)
        step = cls(
            means=means,
            stds=stds,
            covariate_means=design.means,
            slopes=slopes,
            is_fitted_group=is_fitted_group,
            group_effects=group_effects,
            slope_scales=slope_scales,
            residual_scales=np.empty(0),
            pooled_stds=np.where(pooled_stds > tolerance, pooled_stds, 0.0),
            is_scaled=is_scaled,
            is_indicator=is_indicator,
            design_rank=int(is_fitted_group.sum()) + design.basis.shape[1],
        )
        # Not from `group_effects`: a level that a group lacks must have a mean of exactly 0.
        unadjusted_group_means = averager.compute_group_means(x)
        residual_scales = step._compute_residual_scales(residuals, averager, unadjusted_group_means)
        residual_scales[~is_fitted_group] = step.pooled_stds > 0
        return replace(step, residual_scales=residual_scales)

    def fit_new_groups(self, x: Array, context: RowContext) -> Self:
        """Return the step extended to the groups in x that were not in the training rows.

        A new group's effect and scale are estimated from its rows in x. If it has too few, it
        counts as an average group, which has the effect 0 and is not rescaled.
        """
        codes = context.get_group_codes(len(x))
        step = self._pad_groups(int(codes.max(initial=0)) + 1)
        n_groups = len(step.is_fitted_group)
        group_sizes = np.bincount(codes, minlength=n_groups)
        is_new = ~step.is_fitted_group & (group_sizes >= context.min_new_group_size)
        rows = np.flatnonzero(is_new[codes])
        if not len(rows):
            return step

        x = x[rows]
        context = context.take(rows)
        if not context.is_multilevel:  # a held-out subject's changes are scored with their weights
            context = replace(context, weights=None)
        averager = replace(GroupAverager.from_data(x, context), n_groups=n_groups)
        residuals = x - self.means - step.predict_effects(context, len(x))
        group_effects = averager.compute_group_means(residuals)
        residual_scales = self._compute_residual_scales(
            residuals - group_effects[codes[rows]], averager, averager.compute_group_means(x)
        )
        return replace(
            step,
            is_fitted_group=step.is_fitted_group | is_new,
            group_effects=np.where(is_new[:, None], group_effects, step.group_effects),
            residual_scales=np.where(is_new[:, None], residual_scales, step.residual_scales),
        )

    def adjust(self, x: Array, context: RowContext) -> None:
        """Adjust x in place. If x may have new groups, call `fit_new_groups` on it first."""
        codes = context.get_group_codes(len(x))
        context = replace(context, subjects=None)  # which are slow to subset
        max_cells = max(CACHED_CELLS, _MIN_CHUNK_SIDE * x.shape[1])
        for rows in iter_row_chunks(*x.shape, max_cells=max_cells):
            chunk = x[rows]
            chunk -= self.means
            chunk -= self.predict_effects(context.take(rows), len(chunk))
            chunk *= self.residual_scales[codes[rows]]
            chunk += self.means

    def predict_effects(self, context: RowContext, n_rows: int) -> Array:
        """Return the regression's (rows, variables) fitted values, minus the overall means."""
        codes = context.get_group_codes(n_rows)
        if context.covariates is None:
            return self.group_effects[codes]
        covariate_effects = (context.covariates - self.covariate_means) @ self.slopes
        return np.asarray(self.group_effects[codes] + covariate_effects * self.slope_scales[codes])

    def _check_response_varies(self, schema: Schema, model: Model) -> None:
        response = schema.block_slices[0]
        if self.stds[response].any() and not self.pooled_stds[response].any():
            raise DataError(
                f"the response {quote_label(model.response)} is constant within subjects, so a "
                "multilevel analysis removes all its variance. Take "
                f"{quote_label(model.options.subject)} out of groups, and keep it as the subject."
            )

    def _pad_groups(self, n_groups: int) -> Self:
        """Return the step with at least `n_groups` groups. Added ones have the effect 0."""
        n_added = n_groups - len(self.is_fitted_group)
        if n_added <= 0:
            return self
        ones = np.ones((n_added, len(self.means)))
        added_scales = np.where(self.pooled_stds > 0, ones, 0)
        return replace(
            self,
            is_fitted_group=np.append(self.is_fitted_group, np.zeros(n_added, dtype=bool)),
            group_effects=np.vstack([self.group_effects, np.zeros_like(ones)]),
            slope_scales=np.vstack([self.slope_scales, ones]),
            residual_scales=np.vstack([self.residual_scales, added_scales]),
        )

    def _compute_residual_scales(
        self, residuals: Array, averager: GroupAverager, unadjusted_group_means: Array
    ) -> Array:
        """Return the (groups, variables) multipliers that equalise the scale of the groups."""
        default_scales = np.tile((self.pooled_stds > 0).astype(float), (averager.n_groups, 1))
        if not self.is_scaled.any():
            return default_scales
        relative_stds = averager.compute_relative_stds(residuals, self.pooled_stds)
        tolerance = _compute_residual_tolerance(self.means, self.stds)
        varying = relative_stds * self.pooled_stds > tolerance
        # The mean of an indicator is the proportion of its level.
        indicator_divisors = np.sqrt(safe_divide(unadjusted_group_means, self.means).clip(0))
        divisors = np.where(self.is_indicator, indicator_divisors, relative_stds)
        scales = safe_divide(varying.astype(float), divisors)
        return np.where(self.is_scaled & ~averager.find_undefined_stds(), scales, default_scales)


def _compute_residual_tolerance(means: Array, stds: Array) -> Array:
    """Return the standard deviation up to which each variable's residuals are rounding error."""
    return np.asarray(_RESIDUAL_TOL * np.hypot(means / 100, stds))


def _regress_observed_cells(
    y: Array, observed: Mask, basis: Array, averager: GroupAverager
) -> Array:
    """Return the (basis, variables) coefficients of y, which is 0 where it is not observed.

    An incomplete variable has its own normal equations, in which the basis is centred within
    groups over the rows where that variable is observed. They are solved by pseudo-inverse.
    """
    weighted_basis = basis * averager.sample_weight[:, None]
    coefficients = weighted_basis.T @ y  # the solution for a complete variable
    rank = basis.shape[1]
    incomplete = np.flatnonzero(~observed.all(axis=0))
    group_weights = np.bincount(averager.codes, averager.sample_weight, averager.n_groups)[:, None]
    for chunk in iter_row_chunks(len(incomplete), len(y) + rank * (rank + averager.n_groups)):
        columns = incomplete[chunk]
        indicators = observed[:, columns].astype(float)
        observed_proportions = averager.compute_group_means(indicators)
        grams = np.empty((len(columns), rank, rank))
        centring = np.empty((len(columns), rank, averager.n_groups))
        for k, regressor in enumerate(basis.T):
            masked = indicators * regressor[:, None]
            grams[:, k] = masked.T @ weighted_basis
            scaled_means = safe_divide(
                averager.compute_group_means(masked), np.sqrt(observed_proportions)
            )
            centring[:, k] = (scaled_means * group_weights**0.5).T
        eigenvalues, eigenvectors = np.linalg.eigh(grams - centring @ centring.swapaxes(1, 2))
        rotated = np.einsum("jkl,kj->jl", eigenvectors, coefficients[:, columns])
        rotated = safe_divide(
            rotated, np.where(eigenvalues > _OBSERVED_VARIANCE_TOL, eigenvalues, 0)
        )
        coefficients[:, columns] = np.einsum("jkl,jl->kj", eigenvectors, rotated)
    return np.asarray(coefficients)
