"""Reduction: small arrays that hold all of the data's covariances.

Block b becomes a factor F_b with X_b / sqrt(n) = U F_b V_b', for a U and V_b that keep lengths.
U shortens tall data to J rows, and V_b narrows a wide block to n columns. Neither changes the
problem, since a weight vector has the same length and gives the same covariances on both sides.
V_b does change which weights are 0, so a sparse block is never narrowed.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rcpca._linalg import (
    DENSE_ORDER,
    Array,
    column_squares,
    slices,
    times_by_block,
    transposed_by_block,
)
from rcpca.engine.factors import SAFE_CONDITION, row_factor, safe_cholesky, singular_basis
from rcpca.engine.implicit import Implicit, Matrix
from rcpca.engine.settings import Settings, needs_only_products
from rcpca.engine.stores import InMemory, Store

# From this size a dense block is dearer to copy than to deflate implicitly.
_LARGE_CELLS = 250_000


@dataclass(frozen=True)
class Data:
    """The centred superblock, as the engine takes it.

    Attributes
    ----------
    x : (n, J).
    blocks : where each block's columns lie.
    spreads : (J,) each column's standard deviation.
    magnitudes : (J,) each column's magnitude. Its rounding error is about `ROUNDING` times this.
    constant : (n,) the unit vector that centring made the columns orthogonal to, if it is not
        constant. A bootstrap draw has each distinct row once, times the root of its share.
    freedom : the most dimensions that the columns can span, if that is below n - 1.
    """

    x: Store
    blocks: Sequence[slice]
    spreads: Array
    magnitudes: Array
    constant: Array | None = None
    freedom: int | None = None


@dataclass(frozen=True)
class Factor:
    """One reduced block.

    Attributes
    ----------
    matrix : (d, k) F_b.
    magnitudes : (k,) as in `Data`.
    expand : takes (k, h) reduced weights to the block's (J_b, h) weights.
    """

    matrix: Matrix
    magnitudes: Array
    expand: Callable[[Array], Array] = np.asarray


@dataclass(frozen=True)
class Reduced:
    """The factors of all the blocks. `rows` is the J x J stand-in for tall data, else None.

    `joined` is the one array of which the factors are the blocks, if there is such an array.
    """

    n: int
    factors: list[Factor]
    rows: Array | None
    freedom: int
    joined: Array | None = None

    @cached_property
    def places(self) -> list[slice]:
        """Where each factor's columns lie among them all."""
        return slices(factor.matrix.shape[1] for factor in self.factors)

    def times_by_block(self, weights: Array) -> Array:
        """Return each factor times its rows of `weights`."""
        if self.joined is not None:
            return times_by_block(self.joined, self.places, weights)
        pairs = zip(self.factors, self.places, strict=True)
        return np.array([factor.matrix @ weights[place] for factor, place in pairs])

    def transposed_by_block(self, scores: Array) -> Array:
        """Return each factor, transposed, times its own matrix in `scores`; stacked."""
        if self.joined is not None:
            return transposed_by_block(self.joined, self.places, scores)
        return np.concatenate([f.matrix.T @ y for f, y in zip(self.factors, scores, strict=True)])


def reduce(
    data: Data, settings: Settings | None = None, shorten: bool = True, whole: Collection[int] = ()
) -> Reduced:
    """Reduce the data for a model, or with no `settings`, to plain arrays that suit any model.

    Unless `shorten`, each factor keeps a row for each individual. The blocks `whole`, and those
    that are sparse in the settings, keep a column for each variable.
    """
    n, width = data.x.shape
    freedom = n - 1 if data.freedom is None else data.freedom
    stores = [data.x.block(b) for b in data.blocks]
    by_products = [False] * len(stores)
    if settings is not None:
        model = settings.tau_super, settings.deflation, settings.ncomp
        by_products = [needs_only_products(kind.tau, *model) for kind in settings.kinds]
        whole = {*whole, *settings.sparse_blocks}
    stays_sparse = [
        by_products[b]
        and (min(x.shape) > DENSE_ORDER or (b in whole and x.shape[1] > max(n, DENSE_ORDER)))
        and x.sparse() is not None
        for b, x in enumerate(stores)
    ]
    if shorten and n >= 2 * width and not any(stays_sparse):
        rows = row_factor(data.x) / np.sqrt(n)
        return Reduced(n, _blocks_of(rows, data), rows, freedom, rows)
    widest = max(x.shape[1] for x in stores)
    if isinstance(data.x, InMemory) and widest <= n and n * widest <= _LARGE_CELLS:
        joined = np.multiply(data.x.dense(), n**-0.5, order="F")
        return Reduced(n, _blocks_of(joined, data), None, freedom, joined)
    factors = []
    for b, (x, place) in enumerate(zip(stores, data.blocks, strict=True)):
        magnitudes = data.magnitudes[place]
        if x.shape[1] > n and not stays_sparse[b] and b not in whole:
            factors.append(_narrow(x, magnitudes, data.constant, freedom))
        elif stays_sparse[b] or (by_products[b] and n * x.shape[1] > _LARGE_CELLS):
            factors.append(Factor(_implicit(x, data.spreads[place]), magnitudes))
        else:
            factors.append(Factor(np.multiply(x.dense(), n**-0.5, order="F"), magnitudes))
    return Reduced(n, factors, None, freedom)


def _blocks_of(joined: Array, data: Data) -> list[Factor]:
    return [Factor(joined[:, b], data.magnitudes[b]) for b in data.blocks]


def _implicit(x: Store, spreads: Array) -> Implicit:
    n, width = x.shape
    base, means, factors = x.sparse() or (x.dense(), np.zeros(width), np.ones(width))
    factors = factors / np.sqrt(n)
    return Implicit(base, factors, np.ones((n, 1)), (means * factors)[:, None], spreads**2)


def _narrow(x: Store, magnitudes: Array, constant: Array | None, freedom: int) -> Factor:
    n = x.shape[0]
    gram = x.gram(across=True) / n
    if freedom < n - 1:
        return _narrow_to(freedom, x, gram) or _narrow_accurately(x, magnitudes)
    # Centring leaves the constant vector with eigenvalue 0. Give it the mean eigenvalue for the
    # factorisation, and centre the factor to take it out again.
    constant = np.full(n, n**-0.5) if constant is None else constant
    mean_eigenvalue = np.trace(gram) / n
    upper = safe_cholesky(
        gram + mean_eigenvalue * np.outer(constant, constant), np.full(n, mean_eigenvalue)
    )
    if upper is None:
        return _narrow_accurately(x, magnitudes)

    matrix = upper.T - np.outer(constant, upper @ constant)
    return Factor(matrix, np.sqrt(column_squares(matrix)), partial(_expand, x, upper))


def _expand(x: Store, upper: Array, weights: Array) -> Array:
    return x.transposed_times(np.linalg.solve(upper, weights) / np.sqrt(x.shape[0]))


def _narrow_to(rank: int, x: Store, gram: Array) -> Factor | None:
    """Use the Gram matrix's eigenvectors, if just so many stand safely above its rounding."""
    squares, left = np.linalg.eigh(gram)
    if squares[-rank] * SAFE_CONDITION < squares[-1] or squares[-rank - 1] > 1e-13 * squares[-1]:
        return None
    left, values = left[:, -rank:], np.sqrt(squares[-rank:])
    dual = left / (values * np.sqrt(len(gram)))
    return Factor(left * values, values, partial(_through, x, dual))


def _through(x: Store, dual: Array, weights: Array) -> Array:
    return x.transposed_times(dual @ weights)


def _narrow_accurately(x: Store, magnitudes: Array) -> Factor:
    root = np.sqrt(x.shape[0])
    if isinstance(x, InMemory):
        left, values, right = singular_basis(x.dense(), magnitudes * root)
        return Factor(left * (values / root), values / root, partial(np.matmul, right))
    # The right singular vectors are as large as the data, so they are applied through it.
    whole = np.full(x.shape[0], np.sqrt(magnitudes @ magnitudes))
    left, values, _ = singular_basis(x.triangle(across=True).T / root, whole)
    dual = left / (values * root)
    return Factor(left * values, values, partial(_through, x, dual))
