"""Does a score plus or minus two standard errors cover the fit's performance on new rows?

python -m tests.benchmarks.coverage [classes] [numbers] [correlations] [studies]

A cell with two percentages has one for `validate`, and one for `Result.score` on as many new rows
as the fit had. The truth is the score of the fit to all the rows, on 4,000 new ones.
"""

import warnings
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

import rcpca
from tests.benchmarks.workloads import QUICK, row, run_parts

N_NEW = 100 if QUICK else 4000

# The floors of the standard errors were chosen on other seeds, so this is a test of them.
SEEDS = range(700_000, 700_001 if QUICK else 700_200)


class Setting(NamedTuple):
    """Blocks of these `widths`, of which 5 variables each follow a factor by `strength`."""

    n: int
    widths: tuple[int, int]
    strength: float
    is_skewed: bool = False
    proportion: float = 0.5  # of the cases, for classes


NARROW = (5, 5)
WIDE = (100, 50)
SETTINGS = {
    "20 rows, narrow": Setting(20, NARROW, 0.7),
    "20 rows, wide, strong": Setting(20, WIDE, 1.5),
    "20 rows, wide, noise": Setting(20, WIDE, 0),
    "20 rows, narrow, skewed": Setting(20, NARROW, 0.7, is_skewed=True),
    "60 rows, narrow, strong": Setting(60, NARROW, 1.5),
    "60 rows, narrow, noise": Setting(60, NARROW, 0),
    "60 rows, wide": Setting(60, WIDE, 0.7),
    "60 rows, wide, skewed": Setting(60, WIDE, 0.7, is_skewed=True),
    "200 rows, narrow, skewed": Setting(200, NARROW, 0.7, is_skewed=True),
}
RARE_CLASSES = {
    "20 rows, narrow, 4 cases": Setting(20, NARROW, 1, proportion=0.2),
    "60 rows, wide, 6 cases": Setting(60, WIDE, 1, proportion=0.1),
}


def simulate(seed, setting, n, kind):
    """Skewed data has lognormal noise in the blocks, and a lognormal number as its response."""
    rng = np.random.default_rng(seed)
    is_case = rng.permutation(n) < setting.proportion * n
    factor = 1.0 * is_case if kind == "classes" else rng.normal(size=n)
    data = {}
    widths = setting.widths * 2 if kind == "consensus" else setting.widths
    for name, width in zip("ABCD", widths, strict=False):
        noise = rng.normal(size=(n, width))
        data[name] = np.exp(noise) / 2.16 if setting.is_skewed else noise
        data[name][:, :5] += setting.strength * factor[:, None]
    if kind == "classes":
        data["y"] = is_case
    elif kind == "numbers":
        y = 0.9 * factor + 0.19**0.5 * rng.normal(size=n)
        data["y"] = np.exp(y) if setting.is_skewed else y
    return data


def run_study(seed, setting, kind):
    """Return a Validation, the scores of a second sample, and the true scores."""
    training, second, new = (
        simulate([seed, k], setting, n, kind) for k, n in enumerate((setting.n, setting.n, N_NEW))
    )
    if kind in ("classes", "numbers"):
        spec = "y ~ A + B | scale=true, ncomp=2"
        result = rcpca.fit(spec, training)
        return rcpca.validate(spec, training), result.score(second), result.score(new)["estimate"]
    formula = "super ~ ." if kind == "consensus" else "A ~~ B"
    spec = f"{formula} | scale=true, ncomp=2, deflation=block"
    scores = rcpca.fit(spec, training).transform(new)
    truth = pd.DataFrame([scores[a].corrwith(scores[b]) for a, b in combinations(training, 2)])
    return rcpca.validate(spec, training), None, truth.mean()


def covers(scores, truth):
    return (scores["estimate"] - truth).abs() <= 2 * scores["std_error"]


def print_coverage(kind, settings):
    for k, (name, setting) in enumerate(settings.items()):
        outcomes = [run_study(seed, setting, kind) for seed in SEEDS]
        rates = [pd.DataFrame([covers(v.scores, truth) for v, _, truth in outcomes]).mean()]
        if kind in ("classes", "numbers"):
            rates.append(pd.DataFrame([covers(new, truth) for _, new, truth in outcomes]).mean())
        cells = [
            "; ".join(f"{100 * rate:.0f}" for rate in pair) for pair in zip(*rates, strict=True)
        ]
        if k == 0:
            row("Setting", *rates[0].index)
        row(name, *cells)


def classes():
    print_coverage("classes", SETTINGS | RARE_CLASSES)


def numbers():
    print_coverage("numbers", SETTINGS)


def correlations():
    print_coverage("correlations", SETTINGS)
    print_coverage("consensus", SETTINGS)


def shows_prediction_of_noise(seed, response, cases):
    """Whether the summary lacks its note on no evidence, when each of four studies is held out."""
    rng = np.random.default_rng(seed)
    is_case = np.concatenate([np.arange(20) < n for n in cases])
    data = {
        "X": rng.normal(size=(80, 30)),
        "y": is_case if response == "classes" else is_case + rng.normal(size=80),
        "study": np.arange(80) // 20,
    }
    validation = rcpca.validate("y ~ X | groups=study, scale=true", data, 4, groups="study")
    return "do not show" not in " ".join(validation.summary().notes)


def studies():
    row("Cases among the 20 rows of each study", "Classes", "A number")
    for cases in ((10, 10, 10, 10), (16, 4, 18, 2)):
        outcomes = [
            [shows_prediction_of_noise(seed, kind, cases) for kind in ("classes", "numbers")]
            for seed in SEEDS
        ]
        row(str(cases), *(f"{100 * rate:.1f}" for rate in np.mean(outcomes, axis=0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rcpca.RcpcaWarning)
    run_parts(classes, numbers, correlations, studies)
