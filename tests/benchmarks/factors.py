"""rotate and na=model on known factors, beside MOFA: python -m tests.benchmarks.factors

MOFA's rows need mofapy2, and are left out without it. Times are of the processor.
"""

import contextlib
import importlib.util
import io
import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

import rcpca
from tests.benchmarks.workloads import QUICK, row

SPEC = "super ~ . | method=mfa, ncomp=6"

# Which of three blocks has each of six factors.
PATTERN = np.array([[1, 1, 1, 0, 1, 0], [1, 1, 1, 1, 0, 0], [1, 1, 0, 1, 0, 1]], dtype=bool)


class Study(NamedTuple):
    factors: np.ndarray
    signal: np.ndarray
    blocks: list[np.ndarray]


class Found(NamedTuple):
    """Rows x components, the share of each block that they explain, and the filled blocks."""

    scores: np.ndarray
    shares: np.ndarray
    filled: np.ndarray


def study(gaps, seed):
    """100 x (200, 100, 50). A fifth of the `cells` are missing, or `blocks` in half of the rows."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(100, 6))
    strengths, signals = PATTERN * rng.uniform(0.3, 0.7, PATTERN.shape), []
    for b, width in enumerate((200, 100, 50)):
        signals.append(factors @ (strengths[b] * rng.normal(size=(width, 6))).T)
    blocks = [x + rng.normal(size=x.shape) * rng.uniform(0.7, 2, x.shape[1]) for x in signals]
    if gaps == "cells":
        blocks = [np.where(rng.random(x.shape) < 0.2, np.nan, x) for x in blocks]
    if gaps == "blocks":
        for i in rng.permutation(100)[:50]:
            blocks[rng.integers(3)][i] = np.nan
    return Study(factors, np.hstack(signals), blocks)


def rotated(blocks):
    result = rcpca.fit(SPEC, blocks, na="model")
    rotation, filled = rcpca.rotate(result), np.hstack(list(result.completed.values()))
    return Found(rotation.scores.to_numpy(), rotation.explained_variance.to_numpy(), filled)


def unrotated(blocks):
    result = rcpca.fit(SPEC, blocks, na="impute")
    shares, filled = result.explained_variance[:-1], np.hstack(list(result.completed.values()))
    return Found(result.scores["super"].to_numpy(), shares.to_numpy(), filled)


def mofa(blocks):
    """With its defaults, and like rcpca told that there are six factors."""
    from mofapy2.run.entry_point import entry_point

    with contextlib.redirect_stdout(io.StringIO()):
        run = entry_point()
        run.set_data_matrix([[x.copy()] for x in blocks], likelihoods=["gaussian"] * 3)
        run.set_model_options(factors=6)
        run.set_train_options(seed=0, quiet=True)
        run.build()
        run.run()
    scores = run.model.nodes["Z"].getExpectation()
    loadings = np.vstack(run.model.nodes["W"].getExpectation())
    filled = np.nanmean(np.hstack(blocks), axis=0) + scores @ loadings.T
    return Found(scores, run.model.calculate_variance_explained()[0], filled)


def measures(truth, found):
    """The mean correlation with the factors, the share in just the right blocks, and the error.

    That is the squared error of the filled cells against the signal, over that of column means.
    """
    correlations = np.abs(np.corrcoef(truth.factors.T, found.scores.T)[:6, 6:])
    factors, components = linear_sum_assignment(-correlations)
    right = ((found.shares[:, components] > 2 / 100) == PATTERN).all(axis=0)
    x, error = np.hstack(truth.blocks), np.nan
    if (gaps := np.isnan(x)).any():
        own, of_means = ((y - truth.signal)[gaps] for y in (found.filled, np.nanmean(x, axis=0)))
        error = (own @ own) / (of_means @ of_means)
    return correlations[factors, components].mean(), right.mean(), error


def main():
    methods = {"`na=impute`, not rotated": unrotated, "`na=model` and `rotate`": rotated}
    if importlib.util.find_spec("mofapy2"):
        methods["MOFA"] = mofa
    for method in methods.values():  # so that no import is timed
        method(study("cells", 0).blocks)
    row("Gaps", "Method", "Correlation", "Right blocks", "Error of filled cells", "Seconds")
    for gaps in ("none", "cells", "blocks"):
        outcomes = {name: [] for name in methods}
        for seed in range(1 if QUICK else 10):
            truth = study(gaps, seed)
            for name, method in methods.items():
                start = time.process_time()
                found = method(truth.blocks)
                seconds = time.process_time() - start
                outcomes[name].append([*measures(truth, found), seconds])
        for name, each in outcomes.items():
            correlation, right, error, seconds = np.mean(each, axis=0)
            filled = "" if gaps == "none" else f"{error:.3f}"
            row(gaps, name, f"{correlation:.3f}", f"{right:.0%}", filled, f"{seconds:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rcpca.DataWarning)
    main()
