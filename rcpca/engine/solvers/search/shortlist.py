"""Best answers of a wide sparse block, from the few columns that have a chance.

Once an ascent has all but settled, so has its choice of variables. A pass over all the columns for
a vector z shows which are strongest, and an answer to any vector close to z is then sought among
those alone. They include the variables in use, so that is still an ascent. The plain steps that
end a search use every column, and so confirm its result.
"""

import numpy as np

from rcpca._linalg import Array, Mask, Positions, ratio, row_lengths
from rcpca.engine.blocks import SparseBlock
from rcpca.engine.implicit import columns_of

# The cosine with a vector that has had a full pass, above which another needs none.
_CLOSE = 0.98

# For each such vector, so many times the variables that an answer uses are listed.
_RESERVE = 2


class Shortlist:
    """A block's `best_scores`, for vectors that change little from one call to the next."""

    def __init__(self, block: SparseBlock) -> None:
        self.block = block
        self.length = _RESERVE * block.kind.usual_number + 50
        self.forget()
        self.previous = self.seen

    @property
    def pays(self) -> bool:
        """Whether the list would be a small part of the block."""
        return bool(8 * self.length < self.block.ellipsoid.x.shape[1])

    def forget(self) -> None:
        """Start afresh, so that the next answers come from a full pass."""
        rows = self.block.ellipsoid.x.shape[0]
        self.seen, self.variables = np.empty((2, 0, rows))  # the listed columns, as rows
        self.listed: Positions = np.empty(0, np.intp)

    def best_scores(self, zs: Array) -> Array:
        """Return the component that answers each row of zs."""
        if not self.pays:
            return self.block.best_scores(zs)
        units = ratio(zs, row_lengths(zs)[:, None])
        is_new, previous, self.previous = _is_far(units, self.seen), self.previous, units
        if 2 * np.count_nonzero(is_new & _is_far(units, previous)) > max(len(zs), 2):
            self.forget()  # most are still on the move, so a list would not last
            return self.block.best_scores(zs)
        if len(self.listed) > self.length * (len(zs) + 2):  # mostly of starts that have ended
            self.forget()
            is_new[:] = True
        if is_new.any():
            self._add(units[is_new])
        a = zs @ self.variables.T
        a[self.block.ellipsoid.is_orthogonal(row_lengths(a), zs)] = 0
        weights = self.block.kind.weights(a)
        if np.count_nonzero(weights, axis=1).max() > 0.8 * self.length:  # the list is too short
            self.length *= 2
            self.forget()
            return self.best_scores(zs)
        return weights @ self.variables

    def _add(self, units: Array) -> None:
        sizes = np.abs(self.block.covariances(units))
        cuts = np.partition(sizes, -self.length)[:, [-self.length]]
        wanted: Mask = np.logical_or.reduce((sizes >= cuts) & (sizes > 0))
        wanted[0], wanted[self.listed] = True, False  # with the first, the list is never empty
        new = np.flatnonzero(wanted)
        # In their own order, so that among equals the first still wins.
        order = np.argsort(listed := np.append(self.listed, new))
        variables = np.vstack([self.variables, columns_of(self.block.ellipsoid.x, new).T])
        self.listed, self.variables = listed[order], variables[order]
        self.seen = np.vstack([self.seen, units])


def _is_far(units: Array, others: Array) -> Mask:
    far: Mask = np.abs(units @ others.T).max(axis=1, initial=0) < _CLOSE
    return far
