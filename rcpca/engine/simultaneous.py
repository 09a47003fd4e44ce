"""All the components at once: cluster 7 of the paper's conclusion. Nothing is deflated.

With C = Y_b'Y_k, a link counts the trace of C under m=1, and the sum of its squares under m=2. The
first is the same if all blocks are turned alike, and the second if each is turned on its own. So
the solution is turned until the blocks match, and then to the principal axes of their sum.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from rcpca._linalg import Array, ratio
from rcpca.engine.blocks import NEGLIGIBLE, Answer
from rcpca.engine.blocks.frame import Frame
from rcpca.engine.deflated import Component, DeflatedBlocks
from rcpca.engine.design import Design, Link
from rcpca.engine.extraction import Extraction
from rcpca.engine.projection import PerBlock
from rcpca.engine.reduction import Reduced
from rcpca.engine.rules import Signed
from rcpca.engine.settings import Settings, TooManyComponentsError
from rcpca.engine.solvers import Found
from rcpca.engine.solvers.frames import Squares, link_products, search
from rcpca.engine.solvers.runs import TIE


class Simultaneous(Extraction):
    """Components that were all taken from the same blocks, and share one criterion."""

    def contributions(self) -> Array:
        terms = self.settings.design.by_block(self.terms())
        return ratio(terms, terms.sum(axis=0))

    def terms(self) -> Array:
        """Return links x components: shares of the criterion, up to a common factor."""
        design = self.settings.design
        products = link_products(design, np.array(self.scores.blocks) / _unit(self.kept[0]))
        if self.settings.rule.signed:
            shares = products.diagonal(axis1=1, axis2=2)
        else:
            shares = (np.sum(products**2, axis=1) + np.sum(products**2, axis=2)) / 2
        return np.asarray(design.weights[:, None] * shares)

    def residuals(self, scores: PerBlock) -> Array:
        """Hold each block's scores against its best answer, and the consensus against their sum."""
        settings, lefts = _for_frames(self.settings), scores.stacked() / _unit(self.kept[0])
        flat, rights = lefts[:-1].reshape(len(lefts) - 1, -1), []
        for b, frame in enumerate(_frames(self.kept[0])):
            rights.append(frame.best_answer(settings.rule.pull(settings.design, flat, b)[0]).score)
        errors = lefts - np.reshape([*rights, flat.sum(axis=0)], lefts.shape)
        return ratio(np.linalg.norm(errors, axis=1), np.linalg.norm(lefts, axis=1))


def extract_at_once(
    reduced: Reduced, first: DeflatedBlocks, see: Callable[[Found], None]
) -> Extraction:
    """Solve for all the components, and let `see` have each with its share of the one search."""
    settings = first.settings
    frames, ncomp = _frames(first), settings.ncomp
    if (most := _most_components(frames, settings.design, min(ncomp, reduced.freedom))) < ncomp:
        raise TooManyComponentsError(most)
    runs = search(frames, _for_frames(settings), _unit(first) ** 2)
    ys = np.array([answer.score.reshape(-1, ncomp) for answer in runs.best.answers])
    turns = _matching(ys, settings)
    _, spreads, axes = np.linalg.svd((ys @ turns).sum(axis=0), full_matrices=False)
    each = zip(first.blocks, runs.best.answers, turns @ axes.T, strict=True)
    vs = [(block.ellipsoid, a.weights.reshape(-1, ncomp) @ turn) for block, a, turn in each]
    components = [_with_their_sum([block.at(v[:, h]) for block, v in vs]) for h in range(ncomp)]
    extraction = Simultaneous(reduced, components, [first])

    whole, shares = runs.report(np.inf, tied=False), extraction.terms().sum(axis=0)
    for h, (component, share) in enumerate(zip(components, shares / shares.sum(), strict=True)):
        tied = whole.tied or np.sum(np.abs(spreads - spreads[h]) <= TIE * spreads[h]) > 1
        own = partial(replace, whole, history=whole.history * share, tied=bool(tied))
        see(Found(component, whole.converged, own))
    return extraction


def _unit(first: DeflatedBlocks) -> float:
    """Return what the blocks are divided by, since the search takes their fourth powers."""
    return max(block.ellipsoid.norm for block in first.blocks)


def _frames(first: DeflatedBlocks) -> list[Frame]:
    unit = _unit(first)
    return [Frame(block.ellipsoid.p * (1 / unit), first.settings.ncomp) for block in first.blocks]


def _for_frames(settings: Settings) -> Settings:
    """A trace is Horst's criterion on the flat scores, so only the squares need another rule."""
    return settings if settings.rule.signed else replace(settings, rule=Squares(2, settings.ncomp))


def _most_components(frames: Sequence[Frame], design: Design, limit: int) -> int:
    """Count, up to `limit`, the dimensions in which every block covaries with its neighbours.

    Random components have as many as the blocks themselves.
    """
    rng, bases = np.random.default_rng(0), []
    for frame in frames:
        y = frame.p @ rng.normal(size=(frame.p.shape[1], limit))
        left, values, _ = np.linalg.svd(y, full_matrices=False)
        bases.append(left[:, values > NEGLIGIBLE * values[0]])
    cosines = (
        basis.T @ np.hstack([bases[k] for k in linked.blocks])
        for basis, linked in zip(bases, design.neighbours, strict=True)
    )
    return min(int(np.linalg.matrix_rank(each, tol=NEGLIGIBLE)) for each in cosines)


def _matching(ys: Array, settings: Settings) -> Array:
    """Return a rotation for each block. Under m=2 it is a Procrustes analysis of their scores."""
    blocks, _, ncomp = ys.shape
    if settings.rule.signed or blocks == 1:
        return np.array([np.eye(ncomp)] * blocks)
    every_pair = Design(tuple(Link(*pair) for pair in combinations(range(blocks), 2)), blocks)
    procrustes = replace(settings, design=every_pair, rule=Signed())
    answers = search([Frame(y, ncomp) for y in ys], procrustes).best.answers
    return np.array([answer.weights.reshape(ncomp, ncomp) for answer in answers])


def _with_their_sum(answers: list[Answer]) -> Component:
    weights = np.concatenate([answer.weights for answer in answers])
    total = np.sum([answer.score for answer in answers], axis=0)
    return Component(Answer(weights, total, np.nan), answers)
