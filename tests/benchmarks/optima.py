"""How often the default starts of a sparse or linked model reach the best optimum.

python -m tests.benchmarks.optima
"""

import argparse
import itertools
import time
import warnings

import numpy as np
from tabulate import tabulate

import rcpca
from tests import paper
from tests.helpers import simulate

# The spec, the rows, the blocks' widths, and the strength of what they share.
HARD = [
    ("super ~ S(., keep=3) | tau_super=0", 30, (15, 12, 10), 0.4),
    ("super ~ S(., keep=10) | tau_super=0", 60, (200, 150, 100), 0.3),
    ("super ~ S(., sparsity=0.2) | m=4", 60, (200, 150, 100), 0.3),
    ("S(., keep=10) ~~ .", 60, (200, 150, 100), 0.3),
    ("S(., sparsity=0.2) ~~ .", 60, (200, 150, 100), 0.3),
    ("S(., keep=10) ~~ .", 60, (200, 150, 100), 0),
    ("X1 ~ S(., keep=10)", 60, (4, 200, 150), 0.3),
    ("X1 ~ S(., keep=10); . ~~ 0.1*.", 60, (4, 200, 150), 0.3),
    (". ~~ . | method=sumcor", 40, (5,) * 6, 0),
    (". ~~ . | method=sabscor", 40, (5,) * 6, 0),
    (". ~~ . | method=ssqcov-1", 40, (8,) * 4, 0),
]
TINY = ["super ~ S(., keep=2) | tau_super=0", "S(X1, keep=2) ~~ S(X2, keep=3)", "X1 ~ S(., keep=2)"]


def best_over_supports(spec, blocks):
    """Return the criterion of a spec in TINY, from the eigenvalue of every choice of variables."""

    def choices(x, keep):
        return [x[:, list(c)] for c in itertools.combinations(range(x.shape[1]), keep)]

    def top(matrix):
        return np.linalg.svd(matrix, compute_uv=False)[0] ** 2

    n = len(blocks[0])
    which = TINY.index(spec)
    if which == 1:
        pairs = itertools.product(choices(blocks[0], 2), choices(blocks[1], 3))
        return max(top(one.T @ other / n) for one, other in pairs)
    # At m = 2 the criterion of a Mode A star is the top eigenvalue of its blocks side by side.
    joined = map(np.hstack, itertools.product(*(choices(x, 2) for x in blocks[which // 2 :])))
    return max(top(blocks[0].T @ x / n if which else x / np.sqrt(n)) for x in joined)


def tiny_problem(seed):
    data = simulate(20, (6, 6, 5), seed, strength=[0, 0.5, 1][seed % 3])
    return data, paper.preprocess(data.values(), scale=True)


def shortfalls(spec, data, best):
    """Return by what share one start and the default starts fall short, and the default's time."""
    one = rcpca.fit(spec, data, scale=True, algorithm="paper").criterion.iloc[0]
    began = time.perf_counter()
    default = rcpca.fit(spec, data, scale=True).criterion.iloc[0]
    seconds = time.perf_counter() - began
    best = max(best, one, default)
    return 1 - one / best, 1 - default / best, seconds


def row(name, found):
    one, default, seconds = np.transpose(found)
    reached = (f"{np.mean(each < 1e-7):.0%}" for each in (one, default))
    return [name, *reached, f"{default.max():.1%}", f"{1000 * np.median(seconds):.0f}"]


def main():
    warnings.filterwarnings("ignore", "Row .* of the variance")  # the problems are tiny
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only see that it runs")
    quick = parser.parse_args().quick
    rows = []
    for spec in TINY:
        problems = map(tiny_problem, range(1 if quick else 300))
        found = [shortfalls(spec, data, best_over_supports(spec, xs)) for data, xs in problems]
        rows.append(row(f"{spec}, against all supports", found))
    for spec, n, widths, strength in HARD[: 1 if quick else None]:
        found = []
        for seed in range(1 if quick else 40):
            data = simulate(n, widths, seed, strength)
            best = rcpca.fit(spec, data, scale=True, starts=2000, seed=1).criterion.iloc[0]
            found.append(shortfalls(spec, data, best))
        rows.append(row(f"{spec}, {n} x {sum(widths)}, strength {strength}", found))
    print(tabulate(rows, ["model", "one start", "default", "worst shortfall", "ms"], "github"))


if __name__ == "__main__":
    main()
