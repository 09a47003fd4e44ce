"""How often a fit finds the global maximum, and how often it certifies it.

python -m tests.benchmarks.optima [starts] [certificates]
"""

import itertools
import warnings

import numpy as np

import rcpca
from tests import paper
from tests.benchmarks.workloads import QUICK, row, run_parts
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
    """Return the proportions by which one start and the default search fall short."""
    one = rcpca.fit(spec, data, scale=True, algorithm="paper").criterion.iloc[0]
    default = rcpca.fit(spec, data, scale=True).criterion.iloc[0]
    best = max(best, one, default)
    return 1 - one / best, 1 - default / best


def print_successes(spec, problems, outcomes):
    one, default = np.transpose(outcomes)
    reached = (f"{np.mean(each < 1e-7):.0%}" for each in (one, default))
    row("`" + spec.replace("|", r"\|") + "`", problems, *reached, f"{default.max():.1%}")


def starts():
    row("Model", "Problems", "One start", "Default", "Worst shortfall of the default")
    for spec in TINY:
        problems = map(tiny_problem, range(1 if QUICK else 300))
        outcomes = [shortfalls(spec, data, best_over_supports(spec, xs)) for data, xs in problems]
        print_successes(spec, "20 x (6, 6, 5)", outcomes)
    for spec, n, widths, strength in HARD[: 1 if QUICK else None]:
        outcomes = []
        for seed in range(1 if QUICK else 40):
            data = simulate(n, widths, seed, strength)
            best = rcpca.fit(spec, data, scale=True, starts=2000, seed=1).criterion.iloc[0]
            outcomes.append(shortfalls(spec, data, best))
        print_successes(spec, f"{n} x {sum(widths)}, strength {strength}", outcomes)


def is_certified(seed, n_blocks, tau, m, strength):
    """Return whether the fit reports a global maximum, and whether `certify` does."""
    data = simulate(40, (5,) * n_blocks, seed, strength)
    result = rcpca.fit("super ~ . | scale=true, tau_super=0", data, tau=tau, m=m)
    return [r.convergence["optimum"].iloc[0] == "global" for r in (result, rcpca.certify(result))]


def certificates():
    exponents = (1, 3, 4, 6)
    row("Blocks", "Data", *(f"m = {m}" for m in exponents))
    for name, strength in (("Shared factors", 1), ("Pure noise", 0)):
        for n_blocks in (3,) if QUICK else (3, 6, 8, 12):
            cells = []
            for m in exponents:
                outcomes = [
                    is_certified(seed, n_blocks, seed % 2, m, strength)
                    for seed in range(1 if QUICK else 20)
                ]
                cells.append("{:.0f}; {:.0f}".format(*100 * np.mean(outcomes, axis=0)))
            row(str(n_blocks), name, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rcpca.DataWarning)
    run_parts(starts, certificates)
