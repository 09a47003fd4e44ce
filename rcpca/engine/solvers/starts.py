"""Starts for any blocks and any links, scattered so that some lie on the highest hill.

Several make a state, blocks x starts x rows, in which every component is allowed.
"""

import numpy as np

from rcpca._linalg import Array, lanczos, lengths, ratio, slices
from rcpca.engine.blocks import Ellipsoid, SparseBlock
from rcpca.engine.deflated import DeflatedBlocks


class Starts:
    """Makes the starts of one component's problem."""

    def __init__(self, deflated: DeflatedBlocks) -> None:
        self.deflated, self.design = deflated, deflated.settings.design
        self.live = [b for b, block in enumerate(deflated.blocks) if block.ellipsoid.norm]

    def spectral(self, tol: float) -> Array:
        """Return the start that Comment 1 makes in a star: the top eigenvector of the links.

        The matrix has P_b'P_k times the link's weight for each link. Its eigenvector maximises the
        sum of the covariances when the blocks share one bound on their weights' length.
        """
        blocks = [block.ellipsoid for block in self.deflated.blocks]
        weights = np.zeros((len(self.design.neighbours),) * 2)
        np.add.at(weights, (*self.design.ends,), self.design.weights)
        weights += weights.T
        places = slices(block.p.shape[1] for block in blocks)
        unit = max(block.norm for block in blocks)

        def pulls(v: Array) -> Array:
            scores = np.array([b.p @ v[place] for b, place in zip(blocks, places, strict=True)])
            if not self.design.has_superblock:
                return np.asarray(weights @ scores / unit)
            z = weights[-1, :-1] @ scores / unit
            return np.array([*np.outer(weights[-1, :-1], self._through_superblock(z)), z])

        def product(v: Array) -> Array:
            pairs = zip(blocks, pulls(v), strict=False)
            return np.concatenate([block.p.T @ z / unit for block, z in pairs])

        return self.answers_to(pulls(lanczos(product, places[-1].stop, tol)[1])[:, None])

    def at_random(self, number: int, rng: np.random.Generator) -> Array:
        """Return starts of three sorts, in turn.

        All blocks answer one variable of one block; or they answer a random component of one
        block; or each answers a random component of its own, which also mixes their signs.
        """
        targets = np.empty((len(self.design.neighbours), number, self.deflated.stacked.shape[0]))
        own, sorts = np.zeros_like(targets), np.arange(number) % 3
        owners = np.resize(rng.permutation(self.live), number // 3 + 1).repeat(3)[:number]
        for b in self.live:
            p = self.deflated.blocks[b].ellipsoid.p
            wanted = np.flatnonzero((owners == b) | (sorts == 2))
            mixes = rng.normal(size=(len(wanted), p.shape[1]))
            single = sorts[wanted] == 0
            mixes[single] *= mixes[single] == mixes[single].max(axis=1, keepdims=True)
            own[b, wanted] = (p @ mixes.T).T
        targets[:] = own[owners, np.arange(number)]
        targets[: self.design.blocks, sorts == 2] = own[: self.design.blocks, sorts == 2]
        return self.answers_to(targets)

    def around(self, scores: Array, number: int, rng: np.random.Generator) -> Array:
        """Return starts near a solution, in which sparse blocks exchange some of their variables.

        A variable that is in use pulls the other components towards itself, and so holds its place
        against better ones. So each start bars a few variables in use, mostly weak ones, and puts
        some noise on the covariances of the others, before its blocks pick their weights.
        """
        state = scores[:, None].repeat(number, axis=1)
        live = {b: self.deflated.blocks[b] for b in self.live}
        sparse = {b: block for b, block in live.items() if isinstance(block, SparseBlock)}
        for b, block in sparse.items():
            a = block.ellipsoid.x.T @ self.deflated.settings.rule.pull(self.design, scores, b)[0]
            if not len(used := np.flatnonzero(block.kind.weights(a[None])[0])):
                continue
            changed = np.flatnonzero(rng.random(number) < 0.25 + 0.75 / len(sparse))
            noise = np.abs(a[used]).min() * 10 ** rng.uniform(-1.5, 0, (len(changed), 1))
            noisy = a + noise * rng.normal(size=(len(changed), len(a)))
            order = np.abs(a[used]).argsort().argsort() * rng.random((len(changed), len(used))) ** 2
            order += rng.random(order.shape)
            barred = rng.geometric(min(0.6, 4 / len(used)), (len(changed), 1)).clip(0, len(a) - 1)
            noisy[:, used] *= order.argsort().argsort() >= barred
            state[b, changed] = block.scores_of(block.kind.weights(noisy))
        return state

    def answers_to(self, targets: Array) -> Array:
        """Return the state in which each block gives its best answer to its own targets."""
        pairs = zip(self.deflated.linked, targets, strict=True)
        return np.array([b.best_scores(ratio(zs, lengths(zs.T)[:, None])) for b, zs in pairs])

    def _through_superblock(self, z: Array) -> Array:
        superblock = self.deflated.superblock
        if isinstance(superblock, Ellipsoid):
            return superblock.p @ (superblock.p.T @ z) / superblock.norm**2
        return superblock.project(z)
