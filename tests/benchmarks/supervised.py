"""Do the test and the tuning keep their promises with a response, or links that leave pairs out?

python -m tests.benchmarks.supervised

In every setting the predictors share a strong factor that has nothing to do with the response.
"""

from functools import partial

import numpy as np
import pandas as pd

import rcpca
from tests.benchmarks.calibration import percents, repeated
from tests.benchmarks.hard_data import Setting
from tests.benchmarks.workloads import QUICK, row, run_parts

SETTINGS = {
    "60 x (20, 20, 20)": Setting(),
    "Wide: 40 x (200, 100, 50)": Setting(40, (200, 100, 50)),
    "Skewed: lognormal": Setting(noise="lognormal"),
    "Wide, t, unequal rows and own factors": Setting(
        40, (200, 100, 50), specific=1.2, noise="t3", row_scale_std=0.25
    ),
}
RESPONSES = ["a number", "a skewed number", "three unequal classes", "five numbers", "a chain"]


def problem(seed, setting, response, signal=0.0):
    """The predictors X1, X2, ..., and y, of which `signal` is in five variables of each."""
    rng = np.random.default_rng(seed)
    n = setting.n
    data = {f"X{b}": x for b, x in enumerate(setting.blocks(rng, 1), 1)}
    factor = rng.normal(size=n)
    for x in data.values():
        x[:, :5] += signal * factor[:, None]
    y = factor + 0.5 * rng.normal(size=n)
    if response == "three unequal classes":
        y = pd.qcut(y, [0, 0.15, 0.45, 1], list("abc"))
    elif response == "a skewed number":
        y = np.exp(y)
    elif response != "a number":
        y = y[:, None] + rng.normal(size=(n, 5))
    return {"y": pd.DataFrame(y), **data}


def permuted(seed, setting, response, signal):
    """Whether one and two dimensions are found, and the share of variables with p < 0.05."""
    spec = "X1 ~~ y; y ~~ X2 + X3" if response == "a chain" else "y ~ ."
    result = rcpca.fit(spec, problem(seed, setting, response, signal), scale=True)
    test = rcpca.permutation_test(result, 39, seed=seed)
    return [test.n_shared > 0, test.n_shared > 1, np.mean(test.variables["p_value"] < 0.05)]


def tuned(seed, setting, response, signal, **arguments):
    """A score of `tune`, and its standard error."""
    data = problem(seed, setting, response, signal)
    table = rcpca.tune("y ~ S(.) | scale=true", data, keep=[5], **arguments).table
    return table.loc[0, ["score", "std_error"]].tolist()


def permutation():
    row("Setting", "Response", "Type I error", "Of a variable", "Power", "Type I, second")
    for name, setting in list(SETTINGS.items())[: 1 if QUICK else None]:
        for response in RESPONSES:
            none, one = (
                repeated(partial(permuted, setting=setting, response=response, signal=signal), sets)
                for signal, sets in ((0, 500), (1.5, 200))
            )
            row(name, response, *percents(none[:, [0, 2]]), *percents(one[:, :2]))


def tuning():
    row(
        "60 x (20, 20, 20)",
        "Signal",
        "Folds x repeats",
        "Mean score",
        "Its true SD",
        "Mean std_error",
    )
    for response in ("a number", "three unequal classes"):
        for signal, cv, repeats in [(0, 5, 1), (0, 5, 4), (0, 15, 1), (0.5, 5, 1), (1.5, 5, 1)]:
            more = {"signal": signal, "cv": cv, "repeats": repeats}
            trial = partial(tuned, setting=Setting(), response=response, **more)
            scores, errors = repeated(trial, 200).T
            figures = (f"{x:.3f}" for x in (scores.mean(), scores.std(), errors.mean()))
            row(response, f"{signal:g}", f"{cv} x {repeats}", *figures)


if __name__ == "__main__":
    run_parts(permutation, tuning)
