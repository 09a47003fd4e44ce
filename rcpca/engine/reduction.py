"""Reduction: replacing the data by small arrays that have exactly the same covariances.

Block b becomes a factor F_b with X_b / sqrt(n) = U F_b V_b', where U and V_b are isometries. U
compresses the n rows of tall data to J, and V_b compresses the columns of a wide block to n.
Neither changes the problem, since a weight vector has the same norm and gives the same covariances
on both sides. V_b does change which weights are 0, so a sparse block's columns are never
compressed.

A compression costs a Gram product. That is more than a few components of Mode A predictors cost
without it, so large predictors of a narrow response are left as they are.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rcpca._linalg import (
    MAX_DENSE_ORDER,
    Array,
    make_slices,
    multiply_transposed_blocks,
    norm,
    sum_of_squares,
)
from rcpca.engine.blocks import NEGLIGIBLE
from rcpca.engine.factorization import (
    MAX_CONDITION,
    compute_compact_svd,
    try_cholesky,
    try_partial_cholesky,
)
from rcpca.engine.implicit import ImplicitMatrix, Matrix
from rcpca.engine.settings import MAX_BRANCHING_RANK, EngineSettings, can_be_matrix_free
from rcpca.engine.stores import InMemoryStore, Store, WeightedStore

# Above this size, copying a dense block costs more than deflating it implicitly.
_LARGE_CELLS = 250_000

# A Gram matrix costs about one pass over the data (a matrix-vector product) for so many columns.
GRAM_COLUMNS_PER_PASS = 10

# Without compression, a fit to a response makes so many passes for each component, and so many
# more for X'Y and its tables. The compression of tall data also saves the passes for its scores
# and predictions.
PASSES_PER_COMPONENT = 4
_PASSES_PER_SPARSE_COMPONENT = 20
_PASSES_PER_FIT = 4
PASSES_PER_TALL_FIT = 16

# Blocks are narrow if together they have at most this fraction of the columns.
_NARROW_FRACTION = 0.05


@dataclass(frozen=True)
class EngineData:
    """The engine's input: the centred superblock, and what is known of its columns.

    Attributes
    ----------
    x : (n, J) the superblock.
    block_slices : the columns of each block.
    stds : (J,) each column's standard deviation.
    magnitudes : (J,) the size of each column's values before centring, on the scale of x. Its
        rounding error is about `ROUNDING_TOL` times this.
    intercept : (n,) the unit vector that centring made the columns orthogonal to, if that is not
        the constant vector. A bootstrap replicate has each distinct row once, multiplied by the
        square root of its sample weight.
    dof : the degrees of freedom, which bound the rank of x. None means n - 1.
    """

    x: Store
    block_slices: Sequence[slice]
    stds: Array
    magnitudes: Array
    intercept: Array | None = None
    dof: int | None = None


@dataclass(frozen=True)
class BlockFactor:
    """One reduced block: d rows in place of the n individuals, k columns for the J_b variables.

    Attributes
    ----------
    matrix : (d, k) the factor F_b.
    magnitudes : (k,) each column's magnitude, to which its rounding error is proportional.
    expand : maps (k, h) reduced weights to the (J_b, h) weights of the block's variables.
    """

    matrix: Matrix
    magnitudes: Array
    expand: Callable[[Array], Array] = np.asarray


@dataclass(frozen=True)
class ReducedData:
    """The factors of all the blocks.

    Attributes
    ----------
    n_rows : the number of rows of the original data.
    covariance_factor : if tall data had its rows compressed, the J x J matrix R whose R'R is the
        covariance matrix. Otherwise None, and each factor has a row for each individual.
    dof : the degrees of freedom, which bound the rank of the data.
    concatenated : the one array of which the factors are slices, if there is such an array.
    skipped_compression : whether predictors were left as they are only to save a Gram product.
    """

    n_rows: int
    factors: list[BlockFactor]
    covariance_factor: Array | None
    dof: int
    concatenated: Array | None = None
    skipped_compression: bool = False

    @cached_property
    def block_slices(self) -> list[slice]:
        """The columns of each factor in the concatenation of all the factors."""
        return make_slices(factor.matrix.shape[1] for factor in self.factors)

    def rmatmat_by_block(self, scores: Array) -> Array:
        """Return F_b' @ scores[b] for each block b, stacked vertically."""
        if self.concatenated is not None:
            return multiply_transposed_blocks(self.concatenated, self.block_slices, scores)
        pairs = zip(self.factors, scores, strict=True)
        return np.concatenate([factor.matrix.T @ y for factor, y in pairs])


def reduce_data(
    data: EngineData,
    settings: EngineSettings | None = None,
    compress_rows: bool = True,
    sparse_blocks: Collection[int] = (),
    may_skip_compression: bool = True,
) -> ReducedData:
    """Reduce the data for one model, or with no `settings`, to dense arrays that suit any model.

    Unless `compress_rows`, each factor keeps a row for each individual. The `sparse_blocks`, and
    those that are sparse in the settings, keep a column for each variable. Unless
    `may_skip_compression`, the predictors of a response are reduced like any other block.
    """
    n = data.x.shape[0]
    dof = n - 1 if data.dof is None else data.dof
    stores = [data.x.select_block(columns) for columns in data.block_slices]
    is_matrix_free = [False] * len(stores)
    uncompressed: Collection[int] = ()
    if settings is not None:
        is_matrix_free = [
            can_be_matrix_free(tau, settings.tau_super, settings.deflation, settings.ncomp)
            for tau in settings.taus
        ]
        sparse_blocks = {*sparse_blocks, *settings.sparse_blocks}
        if may_skip_compression:
            uncompressed = _select_uncompressed_predictors(data, settings, is_matrix_free)
    stays_implicit = [
        b in uncompressed
        or (is_matrix_free[b] and _is_large_scipy_sparse(x, keeps_columns=b in sparse_blocks))
        for b, x in enumerate(stores)
    ]

    if compress_rows and _is_tall(data.x) and not any(stays_implicit):
        covariance_factor = compute_gram_factor(data.x) / np.sqrt(n)
        factors = _split_blocks(covariance_factor, data)
        return ReducedData(n, factors, covariance_factor, dof, concatenated=covariance_factor)

    max_block_size = max(x.shape[1] for x in stores)
    is_small = max_block_size <= n and n * max_block_size <= _LARGE_CELLS
    if is_small and isinstance(data.x, InMemoryStore) and not any(stays_implicit):
        concatenated = np.multiply(data.x.to_dense(), n**-0.5, order="F")
        return ReducedData(n, _split_blocks(concatenated, data), None, dof, concatenated)

    factors = []
    for b, (x, columns) in enumerate(zip(stores, data.block_slices, strict=True)):
        magnitudes = data.magnitudes[columns]
        if x.shape[1] > n and not stays_implicit[b] and b not in sparse_blocks:
            factors.append(_compress_columns(x, magnitudes, data.intercept, dof))
        elif stays_implicit[b] or (is_matrix_free[b] and n * x.shape[1] > _LARGE_CELLS):
            factors.append(BlockFactor(_make_implicit(x, data.stds[columns]), magnitudes))
        else:
            factors.append(BlockFactor(np.multiply(x.to_dense(), n**-0.5, order="F"), magnitudes))
    return ReducedData(n, factors, None, dof, skipped_compression=bool(uncompressed))


def _is_tall(x: Store) -> bool:
    return x.shape[0] >= 2 * x.shape[1]


def _select_uncompressed_predictors(
    data: EngineData, settings: EngineSettings, is_matrix_free: Sequence[bool]
) -> list[int]:
    """Return the Mode A predictors of a response, if products with them cost less than a Gram.

    The other blocks must be narrow, since they are copied.
    """
    n, n_columns = data.x.shape
    is_large = isinstance(data.x, InMemoryStore) and n * n_columns > _LARGE_CELLS
    if not is_large or not _is_solved_from_covariances(data, settings):
        return []
    predictors = [b for b in settings.design.predictors if is_matrix_free[b]]
    n_implicit = sum(data.block_slices[b].stop - data.block_slices[b].start for b in predictors)
    if n_columns - n_implicit > _NARROW_FRACTION * n_columns:
        return []
    n_passes = _PASSES_PER_SPARSE_COMPONENT if settings.sparse_blocks else PASSES_PER_COMPONENT
    n_passes *= settings.ncomp
    n_passes += PASSES_PER_TALL_FIT if _is_tall(data.x) else _PASSES_PER_FIT
    return predictors if min(n, n_columns) > GRAM_COLUMNS_PER_PASS * n_passes else []


def _is_solved_from_covariances(data: EngineData, settings: EngineSettings) -> bool:
    """Whether the solver finds a component from X'Y, instead of iterating over the rows."""
    response = settings.design.response
    is_iterative = settings.use_algorithm1 or not settings.rule.has_criterion
    if response is None or not settings.design.is_response_star or is_iterative:
        return False
    y = data.x.select_block(data.block_slices[response]).to_dense()
    if y.shape[1] > MAX_DENSE_ORDER or response in settings.sparse_blocks:
        return False
    if not settings.sparse_blocks:
        return True
    return bool(np.linalg.matrix_rank(y, NEGLIGIBLE * norm(y)) <= MAX_BRANCHING_RANK)


def _is_large_scipy_sparse(x: Store, keeps_columns: bool) -> bool:
    """Whether a block is a SciPy sparse matrix whose dense factor would be large."""
    n, n_columns = x.shape
    stays_wide = keeps_columns and n_columns > max(n, MAX_DENSE_ORDER)
    return (min(n, n_columns) > MAX_DENSE_ORDER or stays_wide) and x.get_sparse_parts() is not None


def _split_blocks(concatenated: Array, data: EngineData) -> list[BlockFactor]:
    """Return each block's columns of one array as a factor, without copying."""
    return [BlockFactor(concatenated[:, b], data.magnitudes[b]) for b in data.block_slices]


def _make_implicit(x: Store, stds: Array) -> ImplicitMatrix:
    """Return X / sqrt(n) as an implicit matrix, without copying the block."""
    n, n_columns = x.shape
    squares = stds**2
    if sparse_parts := x.get_sparse_parts():
        base, means, scales = sparse_parts
        scales = scales / np.sqrt(n)
        offsets = (means * scales)[:, None]
        return ImplicitMatrix(base, scales, np.ones((n, 1)), offsets, squares, squares)
    # A dense block is centred already, so nothing is subtracted until it is deflated.
    base = x.x if isinstance(x, InMemoryStore) else x.to_dense()
    row_scales = x.row_scales if isinstance(x, WeightedStore) else None
    scales = np.full(n_columns, n**-0.5)
    left = np.empty((n, 0))
    right = np.empty((n_columns, 0))
    return ImplicitMatrix(base, scales, left, right, squares, squares, row_scales)


def compute_gram_factor(x: Store) -> Array:
    """Return a square R with R'R = X'X, for a tall X: by Cholesky as far as possible, else QR."""
    gram = x.compute_gram(transposed=False)
    factor = try_cholesky(gram, gram.diagonal())
    # QR is cheap for small data, and reads lazy data only once.
    if factor is None and x.shape[0] * x.shape[1] > _LARGE_CELLS and not x.is_lazy:
        factor = try_partial_cholesky(gram, x)
    return x.compute_qr_factor(transposed=False) if factor is None else factor


def _compress_columns(
    x: Store, magnitudes: Array, intercept: Array | None, dof: int
) -> BlockFactor:
    """Factorise a wide block through XX' if that is well conditioned, and else through an SVD."""
    n = x.shape[0]
    gram = x.compute_gram(transposed=True) / n
    if dof < n - 1:
        factor = _compress_by_eigenvectors(x, gram, rank=dof)
    else:
        factor = _compress_by_cholesky(x, gram, intercept)
    return _compress_by_svd(x, magnitudes) if factor is None else factor


def _compress_by_cholesky(x: Store, gram: Array, intercept: Array | None) -> BlockFactor | None:
    """Return a Cholesky factor of a Gram matrix of rank n - 1, or None if it is ill conditioned."""
    n = len(gram)
    if intercept is None:
        intercept = np.full(n, n**-0.5)
    # Centring gives the intercept the eigenvalue 0. Give it the mean eigenvalue for the
    # factorisation, and centre the factor to remove it again.
    mean_eigenvalue = np.trace(gram) / n
    upper = try_cholesky(
        gram + mean_eigenvalue * np.outer(intercept, intercept), np.full(n, mean_eigenvalue)
    )
    if upper is None:
        return None
    matrix = upper.T - np.outer(intercept, upper @ intercept)
    magnitudes = np.sqrt(sum_of_squares(matrix))
    return BlockFactor(matrix, magnitudes, partial(_expand_by_cholesky, x, upper))


def _compress_by_eigenvectors(x: Store, gram: Array, rank: int) -> BlockFactor | None:
    """Return the Gram matrix's scaled eigenvectors, or None unless it clearly has this rank."""
    eigenvalues, left = np.linalg.eigh(gram)
    is_ill_conditioned = eigenvalues[-rank] * MAX_CONDITION < eigenvalues[-1]
    if is_ill_conditioned or eigenvalues[-rank - 1] > 1e-13 * eigenvalues[-1]:
        return None
    left = left[:, -rank:]
    singular_values = np.sqrt(eigenvalues[-rank:])
    dual = left / (singular_values * np.sqrt(len(gram)))
    return BlockFactor(left * singular_values, singular_values, partial(_expand_by_dual, x, dual))


def _compress_by_svd(x: Store, magnitudes: Array) -> BlockFactor:
    """Return the block's scaled left singular vectors, which is slow but always accurate."""
    sqrt_n = np.sqrt(x.shape[0])
    if isinstance(x, InMemoryStore):
        left, values, right = compute_compact_svd(x.to_dense(), magnitudes * sqrt_n)
        return BlockFactor(left * (values / sqrt_n), values / sqrt_n, partial(np.matmul, right))
    # The right singular vectors are as large as the data, so they are applied through X'.
    row_magnitudes = np.full(x.shape[0], np.sqrt(magnitudes @ magnitudes))
    left, values, _ = compute_compact_svd(
        x.compute_qr_factor(transposed=True).T / sqrt_n, row_magnitudes
    )
    dual = left / (values * sqrt_n)
    return BlockFactor(left * values, values, partial(_expand_by_dual, x, dual))


def _expand_by_cholesky(x: Store, upper: Array, weights: Array) -> Array:
    """Return the variables' weights, X' R^(-1) w / sqrt(n), for the Cholesky factor R."""
    return x.rmatmat(np.linalg.solve(upper, weights) / np.sqrt(x.shape[0]))


def _expand_by_dual(x: Store, dual: Array, weights: Array) -> Array:
    """Return the variables' weights, where X' @ dual are the right singular vectors."""
    return x.rmatmat(dual @ weights)
