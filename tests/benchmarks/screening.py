"""The false alarms of screening, and its cost: python -m tests.benchmarks.screening"""

import sys
import time
import warnings
from collections import Counter
from unittest import mock

import numpy as np
import pandas as pd

import rcpca
from rcpca import fitting
from rcpca.model.screening.rows import check_row_independence
from rcpca.result import get_record
from tests.benchmarks.workloads import OPTIONS, QUICK, make, row, run_parts

SHAPES = [
    (10, [3, 4]),
    (20, [5, 8, 4]),
    (47, [3, 2, 5]),
    (200, [20, 30]),
    (20, [300, 100]),
    (60, [1000, 200]),
]

# Each turns normal values of variance 1 into data of its kind.
KINDS = {
    "normal": lambda z, rng: z,
    "ratings from 1 to 7": lambda z, rng: np.rint(4 + 1.5 * z).clip(1, 7),
    "present or absent": lambda z, rng: 1.0 * (z > rng.uniform(0, 1, z.shape[1])),
    "chi-square": lambda z, rng: z**2,
    "lognormal, sd 0.5": lambda z, rng: np.exp(0.5 * z),
    "lognormal, sd 1": lambda z, rng: np.exp(z),
    "lognormal, sd 2": lambda z, rng: np.exp(2 * z),
    "skewed to the left": lambda z, rng: 100 - np.exp(z),
    "counts with many zeros": lambda z, rng: rng.poisson(
        np.exp(z + rng.normal(0, 1.5, z.shape[1]))
    ),
}
SPECS = [
    "super ~ . - y - kind | ncomp=2",
    "super ~ . - y - kind | method=mfa, ncomp=2",
    "y ~ . - kind | scale=true, ncomp=2",
    "kind ~ . - y | scale=true",
]


def clean(kind, n, widths, rng):
    """Blocks that share two factors, or in a third of the data sets none, and two responses."""
    factors = rng.normal(size=(n, 2))
    strength = rng.choice([0, 0.5, 1])
    data = {}
    for name, width in zip("ABC", widths, strict=False):
        loadings = strength * rng.normal(size=(2, width))
        z = (factors @ loadings + rng.normal(size=(n, width))) / np.sqrt(1 + (loadings**2).sum(0))
        x = pd.DataFrame(KINDS[kind](z, rng)).add_prefix(name)
        data[name] = x.loc[:, x.std() > 0]  # a warning of a constant column would be true
    y = factors[:, 0] + 0.5 * rng.normal(size=n)
    return data | {"y": pd.Series(y), "kind": pd.Series(np.where(y > np.median(y), "hi", "lo"))}


def warnings_of(kind, repeats):
    """The first words of the warnings of each fit, over every shape and spec."""
    rng = np.random.default_rng(0)
    said = []
    for n, widths in SHAPES * repeats:
        data = clean(kind, n, widths, rng)
        for spec in SPECS:
            with warnings.catch_warnings(record=True) as seen:
                warnings.simplefilter("ignore")
                warnings.simplefilter("always", rcpca.DataWarning)
                rcpca.fit(spec, data)
            said.append([f"{n} x {sum(widths)} {str(w.message).split()[0]}" for w in seen])
    return said


def false_alarms():
    row("Clean data", "Fits", "With a warning")
    for kind in KINDS:
        said = warnings_of(kind, 1 if QUICK else 25)
        row(kind, str(len(said)), f"{np.mean([bool(each) for each in said]):.1%}")
        if "--why" in sys.argv:
            print(Counter(start for each in said for start in each).most_common())


def warns_of_dependence(data, spec):
    record = get_record(rcpca.fit(spec, data))
    return any(check_row_independence(record.training, record.model, record.pipeline))


def dependence():
    """What a test and `tune` say besides: of clean rows, and of those sorted by their class."""
    row("Clean data", "Fits", "Rows look dependent", "Once sorted")
    for kind in KINDS:
        rng = np.random.default_rng(0)
        said = []
        for n, widths in SHAPES * (1 if QUICK else 10):
            data = clean(kind, n, widths, rng)
            order = data["kind"].sort_values(kind="stable").index
            both = [data, {name: x.loc[order] for name, x in data.items()}]
            with warnings.catch_warnings(action="ignore"):
                said += [[warns_of_dependence(d, spec) for d in both] for spec in SPECS[1::2]]
        row(kind, str(len(said)), *(f"{share:.1%}" for share in np.mean(said, axis=0)))


def timed(function, spent):
    def call(*arguments):
        start = time.process_time()
        found = function(*arguments)
        spent.append(time.process_time() - start)
        return found

    return call


def share_of_a_fit(spec, data, repeats):
    """The best times of the screening and of the fit. Its scores are the fit's own work."""
    times = []
    screen_fit = fitting.screen_fit
    for _ in range(1 if QUICK else repeats):
        spent = []
        whole = []

        def after_the_scores(record, totals, spent=spent):
            _ = record.scores
            return timed(screen_fit, spent)(record, totals)

        before = {
            f: timed(getattr(fitting, f), spent) for f in ("screen_raw", "compute_library_sizes")
        }
        with mock.patch.multiple(fitting, **before, screen_fit=after_the_scores):
            timed(lambda: rcpca.fit(spec, data, **OPTIONS).scores["super"], whole)()
        times.append([sum(spent), *whole])
    screening, fit = np.min(times, axis=0)
    return f"{screening / fit:.1%} of {1000 * fit:.1f} ms"


def cost():
    row("Workload", "Arrays", "DataFrames", "Counts", "With a response")
    for name in ["wide", "tall", "square", "many", "small"]:
        arrays = make(name)
        repeats = 200 if name == "small" else 3
        frames = {b: pd.DataFrame(x).add_prefix(f"{b}.") for b, x in arrays.items()}
        counts = {
            b: ((20 + x) * np.geomspace(1, 99, x.shape[1])).round() for b, x in frames.items()
        }
        y = frames["X1"].iloc[:, :2].sum(axis=1)
        with warnings.catch_warnings(action="ignore"):
            cells = [
                share_of_a_fit("super ~ .", data, repeats) for data in (arrays, frames, counts)
            ]
            row(name, *cells, share_of_a_fit("y ~ .", frames | {"y": y}, repeats))


if __name__ == "__main__":
    run_parts(false_alarms, dependence, cost)
