"""Starting points for any blocks and any design, varied so that some reach the global maximum.

Starts are returned as a *state*: an array of blocks x starts x rows, in which every component is
feasible.
"""

import numpy as np

from rcpca._linalg import Array, lanczos, make_slices, norm_by_column, safe_divide
from rcpca.engine.blocks import Ellipsoid, SparseBlock
from rcpca.engine.deflation import DeflatedBlocks

# The types of random start, which `make_random` describes.
_N_TYPES = 3
_ONE_VARIABLE, _ONE_COMPONENT, _INDEPENDENT = range(_N_TYPES)


class StartGenerator:
    """Makes the starts for one component."""

    def __init__(self, deflated: DeflatedBlocks) -> None:
        self.deflated = deflated
        self.design = deflated.settings.design
        self.nonzero_blocks = [b for b, block in enumerate(deflated.blocks) if block.ellipsoid.norm]

    def make_spectral(self, tol: float) -> Array:
        """Return one start from a top eigenvector, which extends Comment 1 to any design.

        The matrix has the submatrix P_b'P_k, times the link's weight, for each link. Its top
        eigenvector maximises the sum of the covariances under one joint norm constraint on all the
        blocks' weights.
        """
        blocks = [block.ellipsoid for block in self.deflated.blocks]
        n_nodes = len(self.design.neighbours)
        adjacency = np.zeros((n_nodes, n_nodes))
        np.add.at(adjacency, tuple(self.design.endpoints), self.design.weights)
        adjacency += adjacency.T
        block_slices = make_slices(block.p.shape[1] for block in blocks)
        scale = max(block.norm for block in blocks)

        def compute_inner_components(v: Array) -> Array:
            pairs = zip(blocks, block_slices, strict=True)
            scores = np.array([block.p @ v[columns] for block, columns in pairs])
            if not self.design.has_superblock:
                return np.asarray(adjacency @ scores / scale)
            link_weights = adjacency[-1, :-1]
            z = link_weights @ scores / scale
            return np.array([*np.outer(link_weights, self._apply_superblock(z)), z])

        def multiply(v: Array) -> Array:
            pairs = zip(blocks, compute_inner_components(v), strict=False)  # omits a superblock
            return np.concatenate([block.p.T @ z / scale for block, z in pairs])

        _, eigenvector = lanczos(multiply, block_slices[-1].stop, tol)
        return self.make_feasible(compute_inner_components(eigenvector)[:, None])

    def make_random(self, n_starts: int, rng: np.random.Generator) -> Array:
        """Return random starts of three types, in rotation.

        All the blocks are updated (0) for one variable of one source block, or (1) for a random
        component of one source block, or (2) each for an independent random component of its own,
        which also randomises their signs.
        """
        n_blocks = self.design.n_blocks
        shape = (len(self.design.neighbours), n_starts, self.deflated.p.shape[0])
        start_types = np.arange(n_starts) % _N_TYPES
        is_independent = start_types == _INDEPENDENT
        sources = np.resize(rng.permutation(self.nonzero_blocks), n_starts // _N_TYPES + 1)
        sources = sources.repeat(_N_TYPES)[:n_starts]

        random_components = np.zeros(shape)
        for b in self.nonzero_blocks:
            p = self.deflated.blocks[b].ellipsoid.p
            needed = np.flatnonzero((sources == b) | is_independent)
            weights = rng.normal(size=(len(needed), p.shape[1]))
            # A start from one variable keeps only the largest of its random weights.
            is_single = start_types[needed] == _ONE_VARIABLE
            is_largest = weights[is_single] == weights[is_single].max(axis=1, keepdims=True)
            weights[is_single] *= is_largest
            random_components[b, needed] = (p @ weights.T).T

        targets = np.empty(shape)
        targets[:] = random_components[sources, np.arange(n_starts)]
        targets[:n_blocks, is_independent] = random_components[:n_blocks, is_independent]
        return self.make_feasible(targets)

    def make_perturbed(self, scores: Array, n_starts: int, rng: np.random.Generator) -> Array:
        """Return starts near a solution, in which sparse blocks exchange some of their variables.

        A selected variable attracts the other blocks' components, and so stays selected even when
        better ones exist. So each start excludes a few selected variables, mostly weak ones, and
        adds noise to the covariances of the others, before the blocks threshold them.
        """
        state = scores[:, None].repeat(n_starts, axis=1)
        rule = self.deflated.settings.rule
        sparse_blocks = {
            b: block
            for b, block in enumerate(self.deflated.blocks)
            if isinstance(block, SparseBlock) and b in self.nonzero_blocks
        }
        for b, block in sparse_blocks.items():
            z, _ = rule.compute_inner_component(self.design, scores, b)
            a = block.ellipsoid.x.T @ z
            support = np.flatnonzero(block.constraint.threshold(a[None])[0])
            if not len(support):
                continue
            perturbed = np.flatnonzero(rng.random(n_starts) < 0.25 + 0.75 / len(sparse_blocks))
            n_perturbed = len(perturbed)
            strengths = np.abs(a[support])
            noise_stds = strengths.min() * 10 ** rng.uniform(-1.5, 0, (n_perturbed, 1))
            noisy = a + noise_stds * rng.normal(size=(n_perturbed, len(a)))

            # Exclude a geometric number of variables, in an order that tends to put the weak first.
            ranks = strengths.argsort().argsort()
            sort_keys = ranks * rng.random((n_perturbed, len(support))) ** 2
            sort_keys += rng.random(sort_keys.shape)
            n_excluded = rng.geometric(min(0.6, 4 / len(support)), (n_perturbed, 1))
            is_retained = sort_keys.argsort().argsort() >= n_excluded.clip(0, len(a) - 1)
            noisy[:, support] *= is_retained
            state[b, perturbed] = block.compute_scores(block.constraint.threshold(noisy))
        return state

    def make_feasible(self, targets: Array) -> Array:
        """Return the state of each block's updates for its `targets` (blocks x starts x rows)."""
        pairs = zip(self.deflated.nodes, targets, strict=True)
        return np.array(
            [
                block.update_scores(safe_divide(zs, norm_by_column(zs.T)[:, None]))
                for block, zs in pairs
            ]
        )

    def _apply_superblock(self, z: Array) -> Array:
        """Return P P'z for the superblock's P, up to a factor."""
        superblock = self.deflated.superblock
        if isinstance(superblock, Ellipsoid):
            return superblock.p @ (superblock.p.T @ z) / superblock.norm**2
        return superblock.residualize(z)
