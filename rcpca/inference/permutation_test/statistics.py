"""The test statistics for shared dimensions and for blocks, on the data and under the null.

The fit's criterion counts variance within a block as agreement, so it cannot tell a shared factor
from a strong factor that is specific to a block. These statistics use only cross-products between
different blocks.

Block b is first ridge-whitened to P_b. It is held as P_b', of shape (n_directions, n_rows), because
the null model acts along the last axis. Its directions are its principal components.

Here two blocks are "linked" if they are tested against each other: see `Design.comparable_pairs`.
Under a superblock, any two are.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import (
    MAX_DENSE_ORDER,
    ROUNDING_TOL,
    Array,
    Indices,
    Mask,
    batched_lanczos,
    lanczos,
    make_slices,
    norm,
    safe_divide,
    smaller_gram,
    sum_of_squares,
    top_eigenpairs,
)
from rcpca.engine import compute_compact_svd
from rcpca.inference.permutation_test.null_model import NullModel, Randomization

# A block is tested against this many principal components of the blocks linked with it.
_N_REFERENCE_COMPONENTS = 10

# Up to this many directions in a block, it pays to store P_b'P_b for each resample.
_MAX_NARROW_DIRECTIONS = 30

# A whitened block starts with a norm above 0.7. Below this norm, only rounding error is left.
_MIN_BLOCK_NORM = 1e-8

# Eigenvalues that differ by less than this, relative to the largest, count as equal.
_EIGENVALUE_TOL = 1e-7


def ridge_whiten(x: Array, magnitudes: Array) -> Array:
    """Return P', where P = x (x'x + ridge I)^(-1/2) in the basis of x's right singular vectors.

    The ridge is the mean of the non-zero eigenvalues of x'x, so a direction with eigenvalue l gets
    the norm sqrt(l / (l + mean l)). Strong directions then count about equally, so that one cannot
    mask another, and weak ones count for little, so that noise is not amplified.

    `magnitudes` are the scales of the columns' rounding errors, which determine the rank.
    """
    left_vectors, singular_values, _ = compute_compact_svd(x, magnitudes)
    eigenvalues = (singular_values / singular_values.max(initial=0)) ** 2
    ridge = eigenvalues.sum() / max(len(eigenvalues), 1)
    return np.ascontiguousarray((left_vectors * np.sqrt(eigenvalues / (eigenvalues + ridge))).T)


class _Eigenpair(NamedTuple):
    value: float
    vector: Array


@dataclass(frozen=True)
class _ResampledBlock:
    """A block P' under a batch of randomizations, which is multiplied without being formed.

    `columns` is the block's slice of the cross-product matrix.
    """

    block: Array
    randomization: Randomization
    columns: slice

    def compute_scores(self, vectors: Array) -> Array:
        """Return the scores (n_resamples, n_rows) for weight vectors that span all the blocks."""
        return self.randomization.apply((vectors[:, self.columns] @ self.block)[:, None])[:, 0]

    def multiply_transposed(self, scores: Array) -> Array:
        """Return the products (n_resamples, n_directions) of the block with some scores."""
        return self.randomization.apply_transpose(scores[:, None])[:, 0] @ self.block.T


@dataclass(frozen=True)
class DimensionTest:
    """The test for one more shared dimension, on blocks deflated of the earlier dimensions.

    The statistic is the largest eigenvalue of the cross-product matrix. Its (b, k) block is P_b'P_k
    if blocks b and k are linked, and otherwise 0, as it is on the diagonal.

    Attributes
    ----------
    blocks : P_b' by block number b. A block that deflation has exhausted is absent.
    null_model : projects out the earlier dimensions.
    adjacency : (n_blocks, n_blocks) which of all the fit's blocks are linked.
    """

    blocks: dict[int, Array]
    null_model: NullModel
    adjacency: Mask

    @property
    def has_links(self) -> bool:
        """Whether any two of the remaining blocks are linked."""
        return bool(self._remaining_adjacency.any())

    @property
    def is_fully_linked(self) -> bool:
        """Whether every two of the remaining blocks are linked."""
        return self._neighbours is None

    @property
    def statistic(self) -> float:
        """The observed statistic."""
        return self._top_eigenpair.value

    @property
    def resample_size(self) -> int:
        """The approximate number of floats that one resample holds in memory."""
        if self._matrix_order <= MAX_DENSE_ORDER:
            return self.null_model.n_rows * self._matrix_order
        return self.null_model.n_rows * 4 * len(self.blocks)

    def deflate(self) -> Self:
        """Return the test for the next dimension.

        Each block is deflated on its block scores for this dimension. The sum of those scores is
        the shared dimension, which becomes a nuisance direction of the null model.
        """
        block_scores = self._compute_block_scores(self._top_eigenpair.vector)
        consensus = self.null_model.residualize(np.sum(block_scores, axis=0))
        null_model = self.null_model.add_nuisance(safe_divide(consensus, norm(consensus)))
        deflated_blocks = {}
        for (b, block), scores in zip(self.blocks.items(), block_scores, strict=True):
            unit_scores = safe_divide(scores, norm(scores))
            deflated = null_model.residualize(block - np.outer(block @ unit_scores, unit_scores))
            if norm(deflated) > _MIN_BLOCK_NORM:
                deflated_blocks[b] = deflated
        return type(self)(deflated_blocks, null_model, self.adjacency)

    def iterate_eigenvalues(self) -> Iterator[tuple[float, Array]]:
        """Yield each eigenvalue, largest first, with the sum of its eigenvector's block scores."""
        eigenpairs = [self._top_eigenpair]
        while True:
            value, vector = eigenpairs[-1]
            yield value, np.sum(self._compute_block_scores(vector), axis=0)
            eigenpairs.append(self._find_next_eigenpair(eigenpairs))

    def sample_null(self, n_resamples: int, rng: np.random.Generator) -> Array:
        """Return the statistic of each of `n_resamples` resamples under the null hypothesis."""
        randomizations = self.sample_randomizations(n_resamples, rng)
        return self.compute_null_statistics(randomizations, n_resamples)

    def sample_randomizations(
        self, n_resamples: int, rng: np.random.Generator
    ) -> list[Randomization]:
        """Sample a randomization for each block. Blocks of one independent set have the same."""
        randomizations: dict[int, Randomization] = {}
        for block_numbers in self._independent_sets:
            randomization = self.null_model.sample(block_numbers, n_resamples, rng)
            randomizations |= dict.fromkeys(block_numbers, randomization)
        return [randomizations[b] for b in self.blocks]

    def compute_null_statistics(
        self, randomizations: list[Randomization], n_resamples: int
    ) -> Array:
        """Return the statistic of each resample, given the randomization of each block."""
        variants_by_block = [
            randomization.list_variants(block)
            for randomization, block in zip(randomizations, self._corrected_blocks, strict=True)
        ]
        statistics_by_variant = [
            self._compute_top_eigenvalues(variant, n_resamples)
            for variant in zip(*variants_by_block, strict=True)
        ]
        return np.asarray(np.max(statistics_by_variant, axis=0))

    def _compute_top_eigenvalues(
        self, randomizations: Sequence[Randomization], n_resamples: int
    ) -> Array:
        """Return the largest eigenvalue of each resample's cross-product matrix."""
        resampled = list(map(_ResampledBlock, self._corrected_blocks, randomizations, self._slices))
        if self._matrix_order <= MAX_DENSE_ORDER:
            matrices = self._build_null_matrices(resampled, n_resamples)
            return np.asarray(np.linalg.eigvalsh(matrices)[:, -1], dtype=float)
        if self.is_fully_linked and max(map(len, self.blocks.values())) <= _MAX_NARROW_DIRECTIONS:
            operator = self._build_narrow_operator(resampled)
        else:
            operator = self._build_operator(resampled)
        return batched_lanczos(operator, n_resamples, self._matrix_order)

    def _build_null_matrices(self, resampled: list[_ResampledBlock], n_resamples: int) -> Array:
        """Return the cross-product matrices of the resamples: (n_resamples, order, order)."""
        stacked = np.empty((n_resamples, self._matrix_order, self.null_model.n_rows))
        for part in resampled:
            stacked[:, part.columns] = part.randomization.apply(part.block[None])
        # P'MP = P'P - P'HP, which saves forming the residuals.
        coordinates = self.null_model.compute_coordinates(stacked)
        return self._compute_cross_products(stacked) - self._compute_cross_products(coordinates)

    def _build_operator(self, resampled: list[_ResampledBlock]) -> Callable[[Array], Array]:
        """Return the function that multiplies one vector per resample by that resample's matrix."""

        def multiply(vectors: Array) -> Array:
            block_scores = [part.compute_scores(vectors) for part in resampled]
            inner_components = self._sum_linked_scores(block_scores)
            products = [
                part.multiply_transposed(self.null_model.residualize(inner))
                for part, inner in zip(resampled, inner_components, strict=True)
            ]
            return np.hstack(products)

        return multiply

    def _build_narrow_operator(self, resampled: list[_ResampledBlock]) -> Callable[[Array], Array]:
        """Return a faster equivalent of `_build_operator`, for narrow and fully linked blocks.

        It multiplies by the matrix of all pairs of blocks and subtracts the diagonal blocks, so it
        residualizes only once.
        """
        diagonal_blocks = []
        for part in resampled:
            values = part.randomization.apply(part.block[None])
            coordinates = self.null_model.compute_coordinates(values)
            diagonal_blocks.append(
                values @ values.swapaxes(1, 2) - coordinates @ coordinates.swapaxes(1, 2)
            )

        def multiply(vectors: Array) -> Array:
            block_scores = (part.compute_scores(vectors) for part in resampled)
            total = self.null_model.residualize(reduce(np.add, block_scores))
            products = [
                part.multiply_transposed(total) - (vectors[:, None, part.columns] @ diagonal)[:, 0]
                for part, diagonal in zip(resampled, diagonal_blocks, strict=True)
            ]
            return np.hstack(products)

        return multiply

    @cached_property
    def _top_eigenpair(self) -> _Eigenpair:
        return self._find_next_eigenpair([])

    def _find_next_eigenpair(self, previous: list[_Eigenpair]) -> _Eigenpair:
        """Return the observed matrix's top eigenpair, after Hotelling deflation of `previous`."""
        blocks = list(self.blocks.values())
        if self._matrix_order <= MAX_DENSE_ORDER:
            removed = sum(value * np.outer(vector, vector) for value, vector in previous)
            matrix = self._compute_cross_products(np.concatenate(blocks)) - removed
            values, vectors = top_eigenpairs(matrix, 1)
            return _Eigenpair(float(values[0]), vectors[:, 0])

        def multiply(v: Array) -> Array:
            inner_components = self._sum_linked_scores(self._compute_block_scores(v))
            products = [p @ inner for p, inner in zip(blocks, inner_components, strict=True)]
            removed = sum(value * (vector @ v) * vector for value, vector in previous)
            return np.asarray(np.concatenate(products) - removed)

        return _Eigenpair(*lanczos(multiply, self._matrix_order, 1e-9))

    def _compute_block_scores(self, vector: Array) -> list[Array]:
        """Return P_b v_b for each block b, where v_b is the block's slice of `vector`."""
        return [
            vector[columns] @ block
            for block, columns in zip(self.blocks.values(), self._slices, strict=True)
        ]

    def _sum_linked_scores(self, block_scores: list[Array]) -> Iterator[Array]:
        """Yield each block's inner component: the sum of the scores of the blocks linked to it."""
        zero = np.zeros_like(block_scores[0])
        if self._neighbours is None:
            total = sum(block_scores, zero)
            for scores in block_scores:
                yield total - scores
        else:
            for neighbours in self._neighbours:
                yield sum((block_scores[k] for k in neighbours), zero)

    def _compute_cross_products(self, stacked: Array) -> Array:
        """Return the cross-product matrix of blocks stacked along the last axis but one."""
        sizes = [len(block) for block in self.blocks.values()]
        products: Array = stacked @ stacked.swapaxes(-1, -2)
        products *= self._remaining_adjacency.repeat(sizes, axis=0).repeat(sizes, axis=1)
        return products

    @cached_property
    def _slices(self) -> list[slice]:
        """Each block's slice of the cross-product matrix."""
        return make_slices(len(block) for block in self.blocks.values())

    @property
    def _matrix_order(self) -> int:
        """The number of rows and columns of the cross-product matrix."""
        return int(self._slices[-1].stop)

    @cached_property
    def _corrected_blocks(self) -> list[Array]:
        """The blocks corrected for leverage, from which the resamples are made."""
        return [self.null_model.correct_leverage(block) for block in self.blocks.values()]

    @cached_property
    def _independent_sets(self) -> list[list[int]]:
        return _find_independent_sets(list(self.blocks), self.adjacency)

    @cached_property
    def _remaining_adjacency(self) -> Mask:
        return self.adjacency[np.ix_(list(self.blocks), list(self.blocks))]

    @cached_property
    def _neighbours(self) -> list[Indices] | None:
        """The positions of the blocks linked to each block; None if every two are linked."""
        if _is_complete_graph(self._remaining_adjacency):
            return None
        return [np.flatnonzero(row) for row in self._remaining_adjacency]


def _is_complete_graph(adjacency: Mask) -> bool:
    n_blocks = len(adjacency)
    return bool(adjacency.sum() == n_blocks * (n_blocks - 1))


def _find_independent_sets(block_numbers: list[int], adjacency: Mask) -> list[list[int]]:
    """Partition the blocks into a few sets that have no link inside them, by greedy colouring.

    The blocks of a set are randomized together, because the null hypothesis says nothing about
    unlinked blocks, such as two predictors. Randomized separately they would lose their agreement,
    and the observed statistic would exceed the null distribution for that reason alone.
    """
    if _is_complete_graph(adjacency):
        return [[b] for b in block_numbers]
    independent_sets: list[list[int]] = []
    unassigned = list(block_numbers)
    is_reached = np.zeros(len(adjacency), dtype=bool)
    while unassigned:
        # Following the links gives only two sets whenever the graph is bipartite.
        b = next((k for k in unassigned if is_reached[k]), unassigned[0])
        unassigned.remove(b)
        is_reached |= adjacency[b]
        for members in independent_sets:
            if not adjacency[b, members].any():
                members.append(b)
                break
        else:
            independent_sets.append([b])
    return independent_sets


@dataclass(frozen=True)
class BlockTest:
    """The test of each block for sharing anything with the blocks linked to it.

    The statistic of block b is the largest singular value of P_b'T_b, where T_b holds the leading
    principal components of the linked blocks, concatenated. Only block b is randomized, so the
    other blocks may be related to each other.

    Attributes
    ----------
    blocks : P_b' for each block.
    corrected_blocks : the blocks corrected for leverage, from which the resamples are made.
    references : T_b' for each block.
    """

    blocks: list[Array]
    corrected_blocks: list[Array]
    references: list[Array]
    null_model: NullModel

    @classmethod
    def from_blocks(cls, blocks: list[Array], null_model: NullModel, adjacency: Mask) -> Self:
        """Set up the test for whitened blocks, of which `adjacency` says which are linked."""
        if _is_complete_graph(adjacency):
            references = list(compute_leave_one_out_components(blocks, _N_REFERENCE_COMPONENTS))
        else:
            references = []
            for is_linked in adjacency:
                neighbours = [blocks[k] for k in np.flatnonzero(is_linked)]
                references.append(_compute_components(neighbours, _N_REFERENCE_COMPONENTS))
        corrected_blocks = [null_model.correct_leverage(block) for block in blocks]
        return cls(blocks, corrected_blocks, references, null_model)

    @property
    def resample_size(self) -> int:
        """The approximate number of floats that one resample holds in memory."""
        return max(reference.size for reference in self.references)

    @property
    def statistics(self) -> Array:
        """The observed statistic of each block."""
        pairs = zip(self.blocks, self.references, strict=True)
        return np.array([_compute_spectral_norm(reference @ block.T) for block, reference in pairs])

    def sample_null(self, n_resamples: int, rng: np.random.Generator) -> Array:
        """Return the statistics under the null hypothesis: (n_resamples, n_blocks)."""
        statistics = np.empty((n_resamples, len(self.blocks)))
        for b, block in enumerate(self.corrected_blocks):
            randomization = self.null_model.sample([b], n_resamples, rng)
            # Applying the transpose to the few components is cheaper than randomizing the block.
            statistics_by_variant = [
                _compute_spectral_norm(variant.apply_transpose(self.references[b][None]) @ block.T)
                for variant in randomization.list_variants(block)
            ]
            statistics[:, b] = np.max(statistics_by_variant, axis=0)
        return statistics


def _compute_spectral_norm(a: Array) -> Array:
    """Return the largest singular value of a matrix, or of each in a stack."""
    return np.asarray(np.sqrt(np.linalg.eigvalsh(a @ a.swapaxes(-1, -2))[..., -1].clip(0)))


def _compute_components(blocks: list[Array], n_components: int) -> Array:
    """Return the leading principal components of concatenated blocks: (n_components, n_rows).

    Each block has shape (n_directions, n_rows). A component's norm is its singular value.
    """
    stacked = np.concatenate(blocks)
    eigenvalues, eigenvectors = top_eigenpairs(smaller_gram(stacked), n_components)
    if len(eigenvectors) == stacked.shape[1]:
        return np.asarray((eigenvectors * np.sqrt(eigenvalues.clip(0))).T)
    return np.ascontiguousarray(eigenvectors.T) @ stacked


def compute_leave_one_out_components(blocks: list[Array], n_components: int) -> Iterator[Array]:
    """Yield, for each block, the leading principal components of all the other blocks.

    Each block has shape (n_directions, n_rows), and each result (n_components, n_rows), or fewer
    components if the rank is lower. A component's norm is its singular value.

    All the blocks together are decomposed once. In that basis their Gram matrix is a diagonal D,
    and without a block it is the low-rank downdate D - C'C, where C holds that block's coordinates.
    The downdate is cheap to multiply by, so no block needs a full decomposition.
    """
    components = _compute_components(blocks, blocks[0].shape[1])
    diagonal = sum_of_squares(components.T)
    is_nonzero = diagonal > ROUNDING_TOL * diagonal[0]
    diagonal = diagonal[is_nonzero]
    basis = components[is_nonzero] / np.sqrt(diagonal)[:, None]
    for block in blocks:
        eigenvalues, eigenvectors = _decompose_downdate(diagonal, block @ basis.T, n_components)
        yield (eigenvectors * np.sqrt(eigenvalues.clip(0))).T @ basis


def _decompose_downdate(diagonal: Array, c: Array, n_components: int) -> tuple[Array, Array]:
    """Return the top eigenvalues and eigenvectors of diag(diagonal) - c'c, largest first."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh  # slow to import

    order = len(diagonal)
    if order > max(MAX_DENSE_ORDER, 2 * len(c), 4 * n_components):
        operator = LinearOperator((order, order), lambda v: diagonal * v - c @ v @ c, dtype=float)
        start = np.random.default_rng(0).standard_normal(order)
        with contextlib.suppress(ArpackError):
            eigenvalues, eigenvectors = eigsh(
                operator, n_components, which="LA", v0=start, ncv=2 * n_components + 10, tol=1e-9
            )
            # The Lanczos method can miss copies of a repeated eigenvalue.
            bound = eigenvalues[0] + _EIGENVALUE_TOL * diagonal[0]
            if _count_larger_eigenvalues(bound, diagonal, c) == np.sum(eigenvalues > bound):
                return eigenvalues[::-1], eigenvectors[:, ::-1]
    return top_eigenpairs(np.diag(diagonal) - c.T @ c, n_components)


def _count_larger_eigenvalues(bound: float, diagonal: Array, c: Array) -> int:
    """Count the eigenvalues of diag(diagonal) - c'c above `bound` (Sylvester's law of inertia)."""
    schur_complement = np.eye(len(c)) - c / (diagonal - bound) @ c.T
    n_negative = int(np.sum(np.linalg.eigvalsh(schur_complement) < 0))
    return int(np.sum(diagonal > bound)) - n_negative
