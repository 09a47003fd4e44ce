"""Agreement between blocks and components: RV coefficients, and each block's principal axes.

With the Gram matrix K = XX' for each centred matrix, Escoufier's RV coefficient is the cosine
between two Ks. The diagonal of K is large and positive whatever the data, and the more so the more
columns X has, so unrelated wide matrices have an RV near 1. The adjusted coefficient is the cosine
after Székely and Rizzo's U-centring, which drops the diagonal and centres the rest. Its numerator
has expectation 0 for independent matrices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcpca._linalg import (
    MAX_DENSE_ORDER,
    Array,
    lanczos,
    make_slices,
    norm,
    norm_by_column,
    normalize_columns,
    safe_divide,
    sum_of_squares,
    top_eigenpairs,
)
from rcpca.engine.blocks import Block
from rcpca.engine.implicit import Matrix, is_too_large_to_densify, sum_column_squares, to_array
from rcpca.engine.stores import Store

# Chance agreement is high once a block has this many effective dimensions for each row.
_MIN_DIMENSIONS_PER_ROW = 0.1

# An adjusted RV below this many of its standard deviations under independence is not significant.
_MIN_Z_SCORE = 2.5

# A Gram matrix cannot resolve an eigenvalue below this fraction of its largest.
_EIGENVALUE_TOL = 1e-12


@dataclass(frozen=True)
class ReducedAgreement:
    """A fit's undeflated blocks in reduced coordinates, from which their agreement is computed.

    Attributes
    ----------
    n_rows : the number of rows of the original data.
    factors : the reduced blocks.
    blocks : the `factors` whitened, under their constraints.
    consensus : the reduced consensus scores, with a column per component.
    compress : if the fit skipped the compression, a function that returns the compressed blocks.
    """

    n_rows: int
    factors: list[Matrix]
    blocks: list[Block]
    consensus: Array
    compress: Callable[[], "ReducedAgreement"] | None = None

    @property
    def compressed(self) -> "ReducedAgreement":
        """The compressed blocks. RV coefficients need a Gram product, even if the fit did not."""
        return self._compressed or self

    @cached_property
    def _compressed(self) -> "ReducedAgreement | None":
        return None if self.compress is None else self.compress()

    @property
    def is_too_large(self) -> bool:
        """Whether some block is a SciPy sparse matrix that is too large for any RV coefficient."""
        return is_too_large_to_densify(self.factors)

    @property
    def has_original_rows(self) -> bool:
        """Whether the factors have a row for each individual, as they do unless X is tall."""
        return len(self.consensus) == self.n_rows

    def compute_undeflated_correlations(self) -> Array:
        """Correlate each consensus component with each undeflated block's update (19) for it."""
        ys = np.ascontiguousarray(normalize_columns(self.consensus).T)
        correlations = np.empty((len(self.blocks), len(ys)))
        for b, block in enumerate(self.blocks):
            for h, y in enumerate(ys):
                update = block.update(y)
                correlations[b, h] = update.covariance / (norm(update.score) or 1.0)
        return np.minimum(correlations, 1)

    def compute_rv(self) -> Array:
        """Return the RV coefficients among the blocks and, last, the consensus."""
        return _to_cosines(self._gram_products)

    def compute_adjusted_rv(
        self, row_squares: Sequence[Array] | None, block_rvs: Array | None
    ) -> Array:
        """Return the adjusted RVs among the blocks and, last, of each with all the others.

        Each block's `row_squares` are required unless `has_original_rows`. `block_rvs`, if given,
        are used as the adjusted coefficients among the blocks.
        """
        factors = [to_array(factor) for factor in self.factors]
        diagonals = row_squares or [sum_of_squares(factor.T) for factor in factors]
        products = _u_centre(self._gram_products[:-1, :-1], self.n_rows, diagonals)
        if block_rvs is None:
            block_rvs = _to_cosines(products)
        variances = np.array([norm(factor) ** 2 for factor in factors])
        leave_one_out = _compute_leave_one_out_rvs(
            block_rvs, np.sqrt(products.diagonal()) * variances
        )
        return np.vstack(
            [np.column_stack([block_rvs, leave_one_out]), np.append(leave_one_out, 1.0)]
        )

    def find_chance_agreement(
        self, get_block_rvs: Callable[[], Array] | None = None, n_effective: int | None = None
    ) -> list[int]:
        """Return the blocks that agree with the others no more than by chance, if chance is high.

        By default the whitened blocks are compared, as the fit sees them. Alternatively,
        `get_block_rvs` supplies the adjusted RVs among the blocks, from `n_effective` rows.
        """
        n = self.n_rows if n_effective is None else n_effective
        whitened = [block.ellipsoid.p for block in self.blocks]
        if len(whitened) < 2 or n <= 3 or self.is_too_large:
            return []
        y = self.consensus[:, 0]
        max_dimension = max(_bound_effective_dimension(p, y) for p in whitened)
        if max_dimension < _MIN_DIMENSIONS_PER_ROW * (n - 1):
            return []
        if get_block_rvs is not None:
            block_rvs = get_block_rvs()
        else:
            arrays = [to_array(block.ellipsoid.p) for block in self.compressed.blocks]
            diagonals = None
            if self.compressed.has_original_rows:
                diagonals = [sum_of_squares(p.T) for p in arrays]
            block_rvs = _to_cosines(_u_centre(_compute_gram_products(arrays), n, diagonals))
        null_std = np.sqrt(2 / (n * (n - 3) - 2))
        leave_one_out = _compute_leave_one_out_rvs(block_rvs, np.ones(len(block_rvs)))
        return [b for b, rv in enumerate(leave_one_out) if rv < _MIN_Z_SCORE * null_std]

    @cached_property
    def _gram_products(self) -> Array:
        return _compute_gram_products([*map(to_array, self.factors), self.consensus])


def compute_rv(xs: Sequence[Array]) -> Array:
    """Return the RV coefficient between each pair of the centred matrices."""
    return _to_cosines(_compute_gram_products(xs))


def compute_adjusted_rv(xs: Sequence[Array]) -> Array:
    """Return the adjusted RV coefficient between each pair of the centred matrices."""
    diagonals = [sum_of_squares(x.T) for x in xs]
    return _to_cosines(_u_centre(_compute_gram_products(xs), len(xs[0]), diagonals))


def _bound_effective_dimension(p: Matrix, y: Array) -> float:
    """Bound a block's effective dimension, (sum of eigenvalues)^2 / their sum of squares.

    The block's update for y has a variance of at most the top eigenvalue, and needs no
    factorisation.
    """
    weights = p.T @ y
    proportion = norm(p @ (weights / (norm(weights) or 1.0))) ** 2 / sum_column_squares(p).sum()
    return min(p.shape[1], 1 / max(proportion, 1e-100) ** 2)


def _compute_gram_products(xs: Sequence[Array]) -> Array:
    """Return trace(K_a K_b) for each pair of matrices, with each K = XX' scaled to a trace of 1."""
    xs = [x / (norm(x) or 1.0) for x in xs]
    n_rows = len(xs[0])
    block_sizes = [x.shape[1] for x in xs]
    if len(xs) * n_rows**2 < max(block_sizes) * sum(block_sizes):  # the Ks are smaller than X_a'X
        flat_grams = np.array([(x @ x.T).ravel() for x in xs])
        return np.asarray(flat_grams @ flat_grams.T)
    concatenated = np.hstack(xs)
    offsets = np.array([columns.start for columns in make_slices(block_sizes)])
    products = np.empty((len(xs), len(xs)))
    for b, x in enumerate(xs):
        squares = sum_of_squares(x.T @ concatenated[:, offsets[b] :])
        products[b, b:] = products[b:, b] = np.add.reduceat(squares, offsets[b:] - offsets[b])
    return products


def _u_centre(products: Array, n: int, diagonals: Sequence[Array] | None) -> Array:
    """Convert the inner products of Gram matrices K to those of the U-centred Ks.

    Without the Ks' `diagonals`, all rows are assumed to have equal norms. NaN for 3 rows or fewer.
    """
    if n <= 3:
        return np.full_like(products, np.nan)
    if diagonals is None:
        diagonal_products = np.full_like(products, 1 / n)
    else:
        normalized = np.array([diagonal / (diagonal.sum() or 1.0) for diagonal in diagonals])
        diagonal_products = normalized @ normalized.T
    centred = products - n / (n - 2) * diagonal_products + 1 / ((n - 1) * (n - 2))
    # Nothing remains of a K that is only a diagonal, such as that of a category with one row.
    is_nonzero = centred.diagonal() > 1e-10 * products.diagonal()
    return np.where(np.outer(is_nonzero, is_nonzero & products.any(axis=0)), centred, 0.0)


def _to_cosines(products: Array) -> Array:
    """Convert a matrix of inner products to cosines; NaN where a norm is 0."""
    norms = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), np.nan))
    return np.asarray((products / np.outer(norms, norms)).clip(-1, 1))


def _compute_leave_one_out_rvs(block_rvs: Array, norms: Array) -> Array:
    """Return each Gram matrix's cosine with the sum of the others, from their cosines and norms."""
    products = np.nan_to_num(block_rvs * np.outer(norms, norms) / (norms.max() or 1.0) ** 2)
    # Entry (a, b) is the sum of row a without column b. To subtract that column from the full sum
    # would cancel the others' digits if one block's units are far larger.
    partial_sums = np.zeros_like(products)
    partial_sums[:, 1:] += products[:, :-1].cumsum(axis=1)
    partial_sums[:, :-1] += products[:, :0:-1].cumsum(axis=1)[:, ::-1]
    is_off_diagonal = ~np.eye(len(products), dtype=bool)
    squared_norms = products.diagonal() * partial_sums.sum(axis=0, where=is_off_diagonal)
    is_defined = (squared_norms > 0) & (is_off_diagonal & ~np.isnan(block_rvs)).any(axis=1)
    cosines = partial_sums.diagonal() / np.sqrt(np.where(is_defined, squared_norms, np.nan))
    return np.asarray(cosines.clip(-1, 1))


def correlate_principal_axes(x: Store, ys: Array, n_axes: int) -> tuple[Array, Array]:
    """Correlate a block's first principal components with the columns of ys.

    Returns the components' sums of squares, and the correlations as axes x columns. Each component
    is signed so that its strongest correlation is positive. Those beyond the rank of x are NaN.
    """
    n, n_columns = x.shape
    unit_ys = safe_divide(ys, norm_by_column(ys))
    is_matrix_free = x.get_sparse_parts() is not None and min(n, n_columns) > MAX_DENSE_ORDER
    if is_matrix_free:
        eigenvalues, vectors = _compute_eigenpairs_by_lanczos(x, min(n_axes, n, n_columns))
    else:
        eigenvalues, vectors = top_eigenpairs(x.compute_gram(transposed=n < n_columns), n_axes)
    nonzero = np.flatnonzero(eigenvalues > _EIGENVALUE_TOL * eigenvalues[0])
    if is_matrix_free or n >= n_columns:  # the eigenvectors are weights
        products = vectors[:, nonzero].T @ x.rmatmat(unit_ys)
        cosines = products / np.sqrt(eigenvalues[nonzero, None])
    else:  # the eigenvectors are the normalised components themselves
        cosines = vectors[:, nonzero].T @ unit_ys
    strongest = cosines[np.arange(len(nonzero)), np.abs(cosines).argmax(axis=1)]
    cosines *= np.sign(strongest + 1e-300)[:, None]  # 0 counts as positive

    sums_of_squares = np.full(n_axes, np.nan)
    sums_of_squares[nonzero] = eigenvalues[nonzero]
    correlations = np.full((n_axes, ys.shape[1]), np.nan)
    correlations[nonzero] = cosines.clip(-1, 1)
    return sums_of_squares, correlations


def _compute_eigenpairs_by_lanczos(x: Store, n_pairs: int) -> tuple[Array, Array]:
    """Return the top eigenvalues and eigenvectors of x'x, by Lanczos with Hotelling's deflation."""
    eigenvalues = np.zeros(n_pairs)
    vectors = np.zeros((x.shape[1], n_pairs))

    def multiply(v: Array) -> Array:
        product = x.rmatmat(x.matmat(v[:, None]))[:, 0]
        return np.asarray(product - vectors @ (eigenvalues * (v @ vectors)))

    for k in range(n_pairs):
        eigenvalues[k], vectors[:, k] = lanczos(multiply, x.shape[1], 1e-10)
    return eigenvalues, vectors
