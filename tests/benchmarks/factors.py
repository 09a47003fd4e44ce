"""rotate and na=model on known factors, beside MOFA: python -m tests.benchmarks.factors

MOFA's rows need mofapy2, and are left out without it. Times are of the processor.
"""

import contextlib
import importlib.util
import io
import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

import rcpca
from tests.benchmarks.workloads import QUICK, row, run_parts

SPEC = "super ~ . | method=mfa, ncomp=6"
IMPUTATIONS = "impute", "model"

# Methods without a test count as active where they explain more than 2/n of a block.
MIN_EXPLAINED = 2 / 100

# Which of three blocks has each of six factors.
PATTERN = np.array([[1, 1, 1, 0, 1, 0], [1, 1, 1, 1, 0, 0], [1, 1, 0, 1, 0, 1]], dtype=bool)


class Study(NamedTuple):
    factors: np.ndarray
    signal: np.ndarray
    blocks: list[np.ndarray]


class Factors(NamedTuple):
    """Rows x components, where they are active, and the imputed blocks."""

    scores: np.ndarray
    active: np.ndarray
    imputed: np.ndarray


def study(missing, seed):
    """100 x (200, 100, 50). A fifth of the `cells` are missing, or `blocks` in half of the rows."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(100, 6))
    strengths = PATTERN * rng.uniform(0.3, 0.7, PATTERN.shape)
    signals = []
    for b, width in enumerate((200, 100, 50)):
        signals.append(factors @ (strengths[b] * rng.normal(size=(width, 6))).T)
    blocks = [x + rng.normal(size=x.shape) * rng.uniform(0.7, 2, x.shape[1]) for x in signals]
    if missing == "cells":
        blocks = [np.where(rng.random(x.shape) < 0.2, np.nan, x) for x in blocks]
    if missing == "blocks":
        for i in rng.permutation(100)[:50]:
            blocks[rng.integers(3)][i] = np.nan
    return Study(factors, np.hstack(signals), blocks)


def rotated(blocks):
    result = rcpca.fit(SPEC, blocks, na="model")
    rotation = rcpca.rotate(result)
    imputed = np.hstack(list(result.completed.values()))
    return Factors(rotation.scores.to_numpy(), rotation.active.to_numpy(), imputed)


def unrotated(blocks):
    result = rcpca.fit(SPEC, blocks, na="impute")
    explained = result.explained_variance[:-1]
    imputed = np.hstack(list(result.completed.values()))
    return Factors(result.scores["super"].to_numpy(), explained.to_numpy() > MIN_EXPLAINED, imputed)


def mofa(blocks, convergence, n_factors=6):
    """With its defaults, of which `convergence` is "fast", and told the number of factors."""
    from mofapy2.run.entry_point import entry_point

    with contextlib.redirect_stdout(io.StringIO()):
        run = entry_point()
        run.set_data_matrix([[x.copy()] for x in blocks], likelihoods=["gaussian"] * len(blocks))
        run.set_model_options(factors=n_factors)
        run.set_train_options(seed=0, quiet=True, convergence_mode=convergence)
        run.build()
        run.run()
    scores = run.model.nodes["Z"].getExpectation()
    loadings = np.vstack(run.model.nodes["W"].getExpectation())
    imputed = np.nanmean(np.hstack(blocks), axis=0) + scores @ loadings.T
    return Factors(scores, run.model.calculate_variance_explained()[0] > MIN_EXPLAINED, imputed)


def measures(truth, found):
    """The mean correlation with the factors, the share in just the right blocks, and the error.

    That is the squared error of the imputed cells against the signal, over that of column means.
    """
    with np.errstate(invalid="ignore"):  # MOFA can leave a factor at 0
        correlations = np.abs(np.nan_to_num(np.corrcoef(truth.factors.T, found.scores.T)[:6, 6:]))
    factors, components = linear_sum_assignment(-correlations)
    right = (found.active[:, components] == PATTERN).all(axis=0)
    x = np.hstack(truth.blocks)
    error = np.nan
    if (missing := np.isnan(x)).any():
        own, of_means = (
            (y - truth.signal)[missing] for y in (found.imputed, np.nanmean(x, axis=0))
        )
        error = (own @ own) / (of_means @ of_means)
    return correlations[factors, components].mean(), right.mean(), error


def unrelated_block(width, absent, seed):
    """Whether a block with only a factor of its own is active together with another block."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(100, 3))
    a, b, unrelated = (
        0.6 * z @ rng.normal(size=(z.shape[1], w)) + rng.normal(size=(100, w))
        for z, w in ((shared, 40), (shared, 40), (rng.normal(size=(100, 1)), width))
    )
    unrelated[:absent] = np.nan
    blocks = {"A": a, "B": b, "U": unrelated}
    rotation = rcpca.rotate(rcpca.fit(SPEC, blocks, ncomp=4, na="model"))
    active = rotation.active.to_numpy()
    return (active[2] & active[:2].any(axis=0)).any()


def noise_block(seed, n, width, ncomp, skewed=False, absent=0):
    """Whether a block of noise is active, and the proportion of three true factors that are."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 3))
    a, b = (0.7 * z @ rng.normal(size=(3, w)) + rng.normal(size=(n, w)) for w in (60, 40))
    noise = rng.normal(size=(n, width))
    noise = np.exp(noise) if skewed else noise
    noise[:absent] = np.nan
    options = {"na": "model"} if absent else {}
    active = rcpca.rotate(rcpca.fit(SPEC, [a, b, noise], ncomp=ncomp, **options)).active.to_numpy()
    return active[2].any(), min(active[:2].any(axis=0).sum() / 3, 1)


def noise_blocks():
    """Percentages with as many components as factors, and with two to spare."""
    row("The noise block", "3 variables", "10", "50", "True factors active")
    settings = {
        "100 rows": {"n": 100},
        "100 rows, lognormal": {"n": 100, "skewed": True},
        "20 rows": {"n": 20},
        "100 rows, of which it lacks 30": {"n": 100, "absent": 30},
    }
    for name, setting in settings.items():
        seeds = range(1 if QUICK else 40 if "absent" in setting else 200)
        cells = []
        true_rates = []
        for width in (3, 10, 50):
            trials = [
                [noise_block(s, width=width, ncomp=h, **setting) for h in (3, 5)] for s in seeds
            ]
            noise_rates, rates = 100 * np.mean(trials, axis=0).T
            cells.append("{:.1f}; {:.1f}".format(*noise_rates))
            true_rates += list(rates)
        row(name, *cells, f"{np.mean(true_rates):.1f}")


def unrelated_blocks():
    seeds = range(1 if QUICK else 100)
    row("Its variables", "Rows that lack it", "Active with another block")
    for width, absent in ((3, 0), (10, 0), (50, 0), (10, 50), (50, 50)):
        rate = np.mean([unrelated_block(width, absent, seed) for seed in seeds])
        row(str(width), str(absent), f"{rate:.0%}")


def nearly_empty_noise(observed, na, seed):
    """How many of ten selected variables are noise that only so many of 60 rows have."""
    rng = np.random.default_rng(seed)
    case = np.arange(60) % 2 == 0
    x = rng.normal(size=(60, 100))
    other = rng.normal(size=(60, 20)) + 1.2 * case[:, None]
    x[:, :10] += 1.6 * case[:, None]
    for j in range(80, 100):
        x[rng.permutation(60)[observed:], j] = np.nan
    data = {"X": x, "B": other, "c": np.where(case, "case", "control")}
    result = rcpca.fit("c ~ S(X, keep=10) + B | scale=true", data, na=na)
    return np.count_nonzero(result.weights["X"].to_numpy()[80:])


def selected_noise():
    seeds = range(1 if QUICK else 20)
    row("Observed in", "`na=impute`", "`na=model`")
    for observed in (5, 10, 20):
        found = [[nearly_empty_noise(observed, na, s) for na in IMPUTATIONS] for s in seeds]
        row(f"{observed} rows", *(f"{mean:.1f}" for mean in np.mean(found, axis=0)))


def known_factors():
    methods = {"`na=impute`, not rotated": unrotated, "`na=model` and `rotate`": rotated}
    if importlib.util.find_spec("mofapy2"):
        methods |= {f"MOFA, {mode}": partial(mofa, convergence=mode) for mode in ("fast", "slow")}
    for method in methods.values():  # so that no import is timed
        method(study("cells", 0).blocks)
    row("Missing", "Method", "Correlation", "Correct blocks", "Error of imputed values", "Seconds")
    for missing in ("none", "cells", "blocks"):
        outcomes = {name: [] for name in methods}
        for seed in range(1 if QUICK else 10):
            truth = study(missing, seed)
            for name, method in methods.items():
                start = time.process_time()
                found = method(truth.blocks)
                seconds = time.process_time() - start
                outcomes[name].append([*measures(truth, found), seconds])
        for name, each in outcomes.items():
            correlation, right, error, seconds = np.mean(each, axis=0)
            imputed = "" if missing == "none" else f"{error:.3f}"
            row(missing, name, f"{correlation:.3f}", f"{right:.0%}", imputed, f"{seconds:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rcpca.DataWarning)
    run_parts(known_factors, noise_blocks, unrelated_blocks, selected_noise)
