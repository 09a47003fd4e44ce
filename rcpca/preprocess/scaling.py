"""Centring, and the options `scale` and `block_scale`, as one step to save passes over the data."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import (
    MAX_DENSE_ORDER,
    MAX_SQUARABLE,
    MIN_SQUARABLE,
    ROUNDING_TOL,
    Array,
    Mask,
    lanczos,
    largest_eigenvalue,
    safe_divide,
    safe_root_mean_square,
    sum_of_squares,
    top_eigenpairs,
)
from rcpca._stored import ArrayEntry, Attribute, Entry
from rcpca._text import join_labels, quote_label
from rcpca.data.blocks import Blocks
from rcpca.data.rows import RowContext, normalize_weights, weight_rows
from rcpca.data.schema import Encoding, Schema
from rcpca.engine import CACHED_CELLS, Store, iter_row_chunks
from rcpca.errors import DataError
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model, get_kernel_terms, get_scalings, get_terms, is_multilevel

# The engine squares covariances twice, and the result must neither overflow nor underflow.
MIN_STD = 1e-60
MAX_STD = 1e60

# Only a standard deviation below this can be the cancellation error of a constant.
_CANCELLATION_TOL = 1e-12

# A mean of more standard deviations than this gets a second pass of centring.
_MAX_ONE_PASS_MEAN = 100

# The cap on a magnitude, in standard deviations. Without it, a variable that counts as varying
# could be dropped as rounding error when a numerical rank is determined.
_MAX_RELATIVE_MAGNITUDE = 1e9

_BLOCK_SCALE_DESCRIPTIONS = {"inertia": "total variance 1", "lambda1": "a largest eigenvalue of 1"}


@dataclass(frozen=True)
class Scaling(Step):
    """Computes (x - means - mean_corrections) * factors, and drops the constant variables.

    Attributes
    ----------
    means, mean_corrections : (J,) the mean and its second-pass correction. One float cannot hold a
        mean of 1e9 to the precision needed for a standard deviation of 1.
    stds : (J,) the standard deviations before scaling.
    factors : (J,) the product of the variable's and its block's scale factor; 0 for a constant.
    magnitudes : (J,) after scaling, a variable's rounding error is about `ROUNDING_TOL` times this.
    """

    means: Array
    mean_corrections: Array
    stds: Array
    factors: Array
    magnitudes: Array

    name = "scaling"
    stored: ClassVar[Mapping[str, Entry]] = {
        "means": ArrayEntry("J"),
        "remainders": Attribute("mean_corrections", ArrayEntry("J")),
        "spreads": Attribute("stds", ArrayEntry("J")),
        "factors": ArrayEntry("J"),
        "magnitudes": ArrayEntry("J"),
    }
    can_stream = True
    needs_only_moments = True

    @classmethod
    def find_requesting_option(cls, model: Model) -> str:
        return "centring"

    @classmethod
    def fit(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        """Estimate the means and scale factors. Values in memory are standardised in place."""
        schema = blocks.schema
        source = blocks.source
        x = blocks.values
        if source is None:
            means, mean_corrections, stds = _centre(x, blocks.context.weights)
        else:
            means, stds = source.get_means_and_stds()
            mean_corrections = np.zeros_like(means)
        stds = np.where(stds > schema.rounding_errors * np.abs(means), stds, 0.0)
        is_subnormal = (stds > 0) & (stds < np.finfo(float).tiny)
        if is_subnormal.any():  # such numbers have lost digits, and their reciprocals overflow
            raise DataError(
                f"the values of {schema.format_variables(is_subnormal)} are too small to compute "
                "with. Change their unit."
            )

        factors, lambda1_blocks = _compute_factors(means, stds, schema, model)
        if source is None and np.any(factors != 1):
            x *= factors
        for b in lambda1_blocks:
            block_slice = schema.block_slices[b]
            if source is None:
                block = weight_rows(x[:, block_slice], blocks.context.weights)
                divisor = np.sqrt(largest_eigenvalue(block) / len(x))
                x[:, block_slice] /= divisor
            else:
                divisor = np.sqrt(_compute_lambda1(source.make_store(means, factors, block=b)))
            factors[block_slice] /= divisor

        magnitudes = compute_magnitudes(means, stds, blocks.unadjusted_stds, schema.rounding_errors)
        step = cls(means, mean_corrections, stds, factors, magnitudes * factors)
        return step, step._drop_constants(blocks)

    def transform(self, blocks: Blocks) -> Blocks:
        if blocks.source is None:
            x = blocks.values
            x -= self.means
            if self.mean_corrections.any():
                x -= self.mean_corrections
            x *= self.factors
        return self._drop_constants(blocks)

    def inverse_transform(self, values: Array, context: RowContext) -> Array:
        """Restore the original units, and insert each constant variable at its value."""
        if self.varying.all():
            restored = values / self.factors
        else:
            restored = np.zeros((len(values), len(self.means)))
            restored[:, self.varying] = values / self.factors[self.varying]
        if self.mean_corrections.any():
            restored += self.mean_corrections
        restored += self.means
        return restored

    @classmethod
    def is_reversible(cls, context: RowContext) -> bool:
        return True

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        for phrase in _describe_scaling(schema, model):
            yield "Preprocessing", phrase

    def check(self, blocks: Blocks, model: Model) -> Iterator[str]:
        """Refuse a block that is constant or has extreme units, and warn of constant columns."""
        stds = self.stds * self.factors
        is_extreme = self.varying & ~((stds > MIN_STD) & (stds < MAX_STD))
        if self.varying.all() and not is_extreme.any():
            return
        schema = blocks.schema
        kernels = get_kernel_terms(model)
        clause = format_adjustment_clause(blocks.context)
        for name, block_slice in zip(schema.block_names, schema.block_slices, strict=True):
            encoding = schema.encodings[name]
            varying = self.varying[block_slice]
            if name in kernels and (varying.any() or not encoding.n_variables):
                continue  # the engine receives its kernel columns, which `Kernels` checks
            if is_extreme[block_slice].any():
                columns = join_labels(encoding.variable_labels[is_extreme[block_slice]])
                raise DataError(
                    f"block {quote_label(name)}, column {columns} has a standard deviation outside "
                    f"{MIN_STD:g} to {MAX_STD:g}. Change its unit, or use scale=true."
                )
            if not varying.any():
                raise _make_constant_block_error(name, encoding, name == model.response, clause)

        is_kernel = schema.expand_block_flags([name in kernels for name in schema.block_names])
        is_constant = ~self.varying & ~is_kernel
        if blocks.missing is not None:
            # `UnmeasuredMasker` warns of the columns that are entirely missing.
            is_constant &= ~blocks.missing.all(axis=0)
        if is_constant.any():
            columns = schema.format_variables(is_constant)
            if clause:
                columns += f",{clause}"
            yield f"Constant columns get weight 0 and change no score: {columns}."

    @cached_property
    def varying(self) -> Mask:
        """A mask of the variables that are not constant."""
        return self.factors > 0

    def find_changed_constants(self, raw: Blocks) -> Mask:
        """Return a (rows, constant variables) mask of where new rows differ from the constant."""
        is_constant = ~self.varying
        rounding_error = raw.schema.rounding_errors * np.abs(self.means) + _CANCELLATION_TOL
        tolerance = 100 * rounding_error[is_constant]
        return np.abs(raw.values[:, is_constant] - self.means[is_constant]) > tolerance

    def _drop_constants(self, blocks: Blocks) -> Blocks:
        """Drop the constant variables from blocks whose values in memory are standardised.

        Blocks that stay in their source get a store that centres and scales them when it is read.
        """
        if blocks.source is not None:
            columns = blocks.source.make_store(self.means + self.mean_corrections, self.factors)
            return replace(blocks, engine_columns=columns, varying=self.varying)
        x = blocks.values if self.varying.all() else _compress_in_place(blocks.values, self.varying)
        return replace(blocks, values=x, varying=self.varying)


def _compress_in_place(x: Array, is_kept: Mask) -> Array:
    """Return some columns of x. If they are most of a large array, overwrite it to save a copy."""
    kept = np.flatnonzero(is_kept)
    if x.size <= CACHED_CELLS or 2 * len(kept) <= x.shape[1]:
        return x.take(kept, axis=1)
    compressed = x[:, : len(kept)]
    if x.flags.f_contiguous:
        for columns in iter_row_chunks(len(kept), len(x), max_cells=CACHED_CELLS):
            compressed[:, columns] = x[:, kept[columns]]
    else:
        for rows in iter_row_chunks(*x.shape, max_cells=CACHED_CELLS):
            compressed[rows] = x[rows].take(kept, axis=1)
    return compressed


def compute_magnitudes(
    means: Array, stds: Array, unadjusted_stds: Array | None, rounding: Array
) -> Array:
    """Return the magnitude that each unscaled variable's rounding error is proportional to.

    `rounding` is the relative rounding error of the input. Residuals from an adjustment inherit
    the rounding error of the original variables, so `unadjusted_stds` is a lower bound.
    """
    magnitudes = np.hypot(means, stds) * (rounding / ROUNDING_TOL)
    if unadjusted_stds is not None:
        magnitudes = np.maximum(magnitudes, unadjusted_stds)
    with np.errstate(over="ignore"):  # an infinite cap does no harm
        return np.minimum(magnitudes, _MAX_RELATIVE_MAGNITUDE * stds)


def format_adjustment_clause(context: RowContext) -> str:
    """Return the clause that qualifies "is constant" if there are groups or covariates."""
    return " after adjusting for the groups or covariates" if context.has_adjustment else ""


def _centre(x: Array, weights: Array | None) -> tuple[Array, Array, Array]:
    """Centre x in place, and return the means, their corrections and the standard deviations."""
    sample_weight = normalize_weights(weights, len(x))
    means = sample_weight @ x
    x -= means
    stds = compute_stds(x, weights)
    mean_corrections = np.zeros_like(means)
    if (np.abs(means) / _MAX_ONE_PASS_MEAN > stds).any():
        mean_corrections = sample_weight @ x
        x -= mean_corrections
        stds = compute_stds(x, weights)
    tiny_columns = np.flatnonzero((stds > 0) & (stds < _CANCELLATION_TOL))
    if len(tiny_columns):
        is_constant = _is_cancellation_error(x[np.ix_(sample_weight > 0, tiny_columns)])
        stds[tiny_columns[is_constant]] = 0
    return means, mean_corrections, stds


def compute_stds(centred: Array, weights: Array | None) -> Array:
    """Return the weighted standard deviations of centred columns, safe from overflow."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        stds = np.sqrt(_compute_mean_squares(centred, weights))
    extreme = np.flatnonzero(~((stds >= MIN_SQUARABLE) & (stds <= MAX_SQUARABLE)))
    if len(extreme):
        columns = weight_rows(centred[:, extreme], weights)
        stds[extreme] = safe_root_mean_square(columns, len(columns))
    return stds


def _compute_mean_squares(x: Array, weights: Array | None) -> Array:
    if weights is None:
        return sum_of_squares(x) / len(x)
    return np.asarray(np.einsum("i,ij,ij->j", normalize_weights(weights, len(x)), x, x))


def _is_cancellation_error(x: Array) -> Mask:
    """Tell columns of cancellation error, such as (a + 0.1) - a - 0.1, from data in tiny units.

    Cancellation leaves only the last few bits of larger numbers, so the differences between the
    values lie on a coarse binary grid: none needs more than 20 bits relative to the largest.
    """
    differences = x - x[0]
    exponents = np.frexp(np.abs(differences).max(axis=0))[1]
    differences = np.ldexp(differences, 20 - exponents)
    return np.asarray(np.all(np.abs(differences - differences.round()) < 1e-6, axis=0))


def _compute_factors(
    means: Array, stds: Array, schema: Schema, model: Model
) -> tuple[Array, list[int]]:
    """Return each variable's scale factor, and the blocks with `block_scale=lambda1`.

    The factors give those blocks a total variance of 1. The caller must still divide each by the
    square root of its largest eigenvalue.
    """
    scales = []
    block_scales = []
    for term, (scale, block_scale) in zip(get_terms(model), get_scalings(model), strict=True):
        scales.append(scale)
        block_scales.append("none" if term.kernel else block_scale)  # `Kernels` scales its blocks

    factors = (stds > 0).astype(float)
    if any(scales):
        # As in MFA, an indicator is divided by the square root of its level's proportion.
        divisors = np.where(schema.is_indicator, np.sqrt(np.abs(means)), stds)
        if "pareto" in scales:
            is_pareto = schema.expand_block_flags([scale == "pareto" for scale in scales])
            divisors = np.where(is_pareto, divisors**0.5, divisors)
        is_scaled = schema.expand_block_flags([bool(scale) for scale in scales])
        factors = safe_divide(factors, np.where(is_scaled, divisors, 1.0))

    if set(block_scales) != {"none"} and len(factors):
        block_sizes = np.array(list(schema.block_sizes.values()))
        block_starts = block_sizes.cumsum() - block_sizes
        is_nonempty = block_sizes > 0
        block_norms = np.hypot.reduceat(stds * factors, block_starts[is_nonempty])
        is_unscaled = np.array(block_scales) == "none"
        block_norms[is_unscaled[is_nonempty]] = 1
        factors = safe_divide(factors, np.repeat(block_norms, block_sizes[is_nonempty]))

    lambda1_blocks = [
        b
        for b, block_scale in enumerate(block_scales)
        if block_scale == "lambda1" and factors[schema.block_slices[b]].any()
    ]
    return factors, lambda1_blocks


def _compute_lambda1(x: Store) -> float:
    """Return the largest eigenvalue of the covariance matrix of a centred block."""
    n_rows, n_columns = x.shape
    if x.get_sparse_parts() is not None and min(n_rows, n_columns) > MAX_DENSE_ORDER:

        def multiply_gram(vector: Array) -> Array:
            return x.rmatmat(x.matmat(vector[:, None]))[:, 0]

        return lanczos(multiply_gram, n_columns)[0] / n_rows
    eigenvalues = top_eigenpairs(x.compute_gram(transposed=n_rows < n_columns), 1)[0]
    return float(eigenvalues[0]) / n_rows


def _describe_scaling(schema: Schema, model: Model) -> Iterator[str]:
    """Yield the summary's phrases for the centring, the scaling and the block scaling."""
    scales = {}
    block_scales = {}
    for name, (scale, block_scale) in zip(schema.block_names, get_scalings(model), strict=True):
        block_scales[name] = block_scale
        if name not in schema.matrix_encodings:  # a precomputed matrix has no variables to scale
            scales[name] = scale

    if is_multilevel(model):
        grouping = ""  # subjects are centred separately, but scaled together
        yield "centred within subjects"
    else:
        grouping = " within groups" if model.options.groups else ""
        yield f"centred{grouping}"

    standardized = [name for name, scale in scales.items() if scale is True]
    pareto = [name for name, scale in scales.items() if scale == "pareto"]
    for names, phrase in (
        (standardized, f"scaled to unit variance{grouping}"),
        (pareto, "Pareto scaled"),
    ):
        if names:
            yield phrase if len(names) == len(scales) else f"{join_labels(names)} {phrase}"
    if not standardized and not pareto:
        yield "variables not scaled"
    if any(schema.encodings[name].categories for name in standardized):
        yield "indicators divided by the square root of their level's proportion"

    for method, description in _BLOCK_SCALE_DESCRIPTIONS.items():
        names = [name for name, block_scale in block_scales.items() if block_scale == method]
        if names:
            blocks = "each block" if len(names) == len(block_scales) else join_labels(names)
            yield f"{blocks} scaled to {description}"


def _make_constant_block_error(
    name: str, encoding: Encoding, is_response: bool, clause: str
) -> DataError:
    """Return the error for a constant block. `clause` is from `format_adjustment_clause`."""
    if not is_response:
        return DataError(
            f"block {quote_label(name)} has only constant columns "
            f"({join_labels(encoding.variable_labels)}){clause}, so it has no component. Leave "
            "it out of the spec."
        )
    levels: list[object] = []
    for categories in encoding.categories.values():
        levels.extend(categories)
    problem = f"has the one level {quote_label(levels[0])}" if len(levels) == 1 else "does not vary"
    return DataError(
        f"the response {quote_label(name)} {problem}{clause}, so there is nothing to predict. "
        "Add rows in which it differs, or choose another response."
    )
