"""Do tests and limits hold with groups, covariates and weights, and does a low-rank kernel fit?

python -m tests.benchmarks.rows
"""

import time
from functools import partial

import numpy as np

import rcpca
from tests.benchmarks.calibration import percents, repeated
from tests.benchmarks.large import high_water_mark
from tests.benchmarks.supervised import SETTINGS
from tests.benchmarks.workloads import QUICK, row, run_parts

CASES = {
    "Four batches": ("super ~ .", "groups"),
    "Five skewed covariates": ("super ~ .", "adjust"),
    "Lognormal weights": ("super ~ .", "row_weights"),
    "Kernels and four batches": ("super ~ K(.)", "groups"),
}


def found(seed, setting, spec, option, n_shared):
    """Whether a shared dimension is found. Batches and covariates move every block."""
    rng = np.random.default_rng(seed)
    n = setting.n
    z, design = {
        "groups": (np.arange(n) % 4, np.eye(4)[np.arange(n) % 4]),
        "adjust": (rng.lognormal(size=(n, 5)),) * 2,
        "row_weights": (rng.lognormal(sigma=0.5, size=n), np.zeros((n, 1))),
    }[option]
    data = {
        f"X{b}": x + design @ rng.normal(size=(design.shape[1], x.shape[1]))
        for b, x in enumerate(setting.blocks(rng, n_shared), 1)
    }
    result = rcpca.fit(spec, data | {"z": z}, scale=True, **{option: "z"})
    return [rcpca.permutation_test(result, 39, seed=seed).n_shared > 0]


def kernel():
    n = 6000 if QUICK else 100_000
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 20))
    data = {"X": x, "Y": np.sin(x[:, :10]) + rng.normal(size=(n, 10))}
    start = time.perf_counter()
    rcpca.fit("super ~ K(X, rank=500) + Y | block_scale=lambda1, ncomp=3", data).summary()
    row("Rows", "Seconds", "Peak GB of the process")
    row(f"{n:,}", f"{time.perf_counter() - start:.0f}", f"{high_water_mark():.2f}")


def permutation():
    row("Setting", "Case", "Type I error", "Power")
    for name, setting in list(SETTINGS.items())[:: 4 if QUICK else 3]:
        for case, (spec, option) in CASES.items():
            trial = partial(found, setting=setting, spec=spec, option=option)
            none, one = (repeated(partial(trial, n_shared=k), 300 - 250 * k) for k in (0, 1))
            row(name, case, *percents(none), *percents(one))


if __name__ == "__main__":
    run_parts(kernel, permutation)
