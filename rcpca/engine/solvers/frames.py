"""Algorithm 1 for blocks that give several components at once, from many starts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rcpca._linalg import Array, lengths, norm
from rcpca.engine.blocks.frame import Frame
from rcpca.engine.design import Design
from rcpca.engine.rules import Power
from rcpca.engine.settings import Settings
from rcpca.engine.solvers.plain import PlainRun, ascend
from rcpca.engine.solvers.runs import Runs

_STARTS = 24

# A rough climb ends when a step moves it less than this, or after so many steps.
_ROUGH, _ROUGH_STEPS = 1e-4, 60

# So many of the best rough climbs are finished, if their criteria are this share apart.
_FINALISTS, _APART = 4, 1e-6

# Rounding alone moves a polar factor by nearly this much.
_LEAST_TOL = 1e-13


@dataclass(frozen=True)
class Squares(Power):
    """Under m=2 a link counts the sum of the squares of C = Y_b'Y_k (Hanafi and Kiers, 2006)."""

    ncomp: int

    def pull(self, design: Design, scores: Array, block: int) -> tuple[Array, Array]:
        neighbours, weights = design.neighbours[block]
        ys = scores.reshape(len(scores), -1, self.ncomp)
        multiples = weights[:, None, None] * (ys[neighbours].swapaxes(1, 2) @ ys[block])
        return (ys[neighbours] @ multiples).sum(axis=0).ravel(), multiples

    def link_covariances(self, design: Design, scores: Array) -> Array:
        products = link_products(design, scores.reshape(len(scores), -1, self.ncomp))
        return np.asarray(np.linalg.norm(products, axis=(1, 2)))


def link_products(design: Design, ys: Array) -> Array:
    """Return C for each link, given blocks x rows x components."""
    one, other = design.ends
    return np.asarray(ys[one].swapaxes(1, 2) @ ys[other])


def search(frames: Sequence[Frame], settings: Settings, unit: float = 1.0) -> Runs[PlainRun]:
    """Climb roughly from every start, and take the best few to the top."""
    design, rule, starts = settings.design, settings.rule, _STARTS + settings.starts
    steps = max(min(_ROUGH_STEPS, settings.max_iter - 1), 1)
    finalists: list[PlainRun] = []
    for start in _starts(frames, starts, np.random.default_rng(settings.seed)):
        run = ascend(frames, design, rule, start, _ROUGH, steps)
        finalists = _best_apart([*finalists, run])
    runs: Runs[PlainRun] = Runs(settings, unit)
    runs.add((_finished(frames, settings, run) for run in finalists), starts)
    return runs


def _best_apart(runs: list[PlainRun]) -> list[PlainRun]:
    best, *others = sorted(runs, key=lambda run: -run.criterion_root)
    kept = [best]
    for run in others:
        if run.criterion_root < kept[-1].criterion_root * (1 - _APART):
            kept.append(run)
    return kept[:_FINALISTS]


def _starts(frames: Sequence[Frame], number: int, rng: np.random.Generator) -> Iterator[Array]:
    """In turn, all blocks answer random components of one block, or each has its own."""
    for k in range(number):
        own = [each.p @ rng.normal(size=(each.p.shape[1], each.ncomp)) for each in frames]
        targets = own if k % 2 else [own[k // 2 % len(own)]] * len(own)
        yield np.array([f.best_answer(z).score for f, z in zip(frames, targets, strict=True)])


def _finished(frames: Sequence[Frame], settings: Settings, rough: PlainRun) -> PlainRun:
    if not (steps := settings.max_iter - len(rough.residuals)):
        return replace(rough, converged=False)
    scores, ncomp = np.array([answer.score for answer in rough.answers]), frames[0].ncomp
    if not settings.rule.signed:
        # Each block may be turned. On these axes a strong component's rounding spares the weak.
        for b, y in enumerate(scores.reshape(len(scores), -1, ncomp)):
            z = settings.rule.pull(settings.design, scores, b)[0].reshape(y.shape)
            scores[b] = (y @ np.linalg.svd(y.T @ z)[2].T).ravel()
    # The ascent watches a block's components together, and the weakest must meet `tol` too.
    weakest = min(np.linalg.norm(y.reshape(-1, ncomp), -2) / norm(y) for y in scores)
    tol = max(settings.accuracy.tol * float(weakest), _LEAST_TOL)
    run = ascend(frames, settings.design, settings.rule, scores, tol, steps)
    return replace(
        run,
        consensus=lengths(run.consensus.reshape(-1, ncomp).T),  # which no rotation changes
        criterion_roots=rough.criterion_roots + run.criterion_roots[1:],
        residuals=rough.residuals + run.residuals,
    )
