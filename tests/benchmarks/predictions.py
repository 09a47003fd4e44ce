"""Can the probabilities, the scores of validate and the threshold of stability be believed?

python -m tests.benchmarks.predictions [probabilities] [priors] [validation] [threshold]
"""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.metrics import balanced_accuracy_score, log_loss

import rcpca
from rcpca.result import get_record
from tests.benchmarks.calibration import percents, repeated
from tests.benchmarks.workloads import QUICK, row, run_parts

RARE = (0.9, 0.1)
FIFTH = (0.8, 0.2)
THREE = (0.5, 0.3, 0.2)

# The rows, the spec, and the other arguments of `classes`.
SETTINGS = {
    "1 component": (60, "y ~ .", {}),
    "3 components": (60, "y ~ . | ncomp=3", {}),
    "10 components": (60, "y ~ . | ncomp=10", {}),
    "Pure noise, 3 components": (60, "y ~ . | ncomp=3", {"shift": 0}),
    "30 x (2000, 1000), shift 2": (30, "y ~ . | ncomp=3", {"widths": (2000, 1000), "shift": 2}),
    "`keep=10`, 2 components": (60, "y ~ S(., keep=10) | ncomp=2", {}),
    "150 rows, 10% cases": (150, "y ~ . | ncomp=2", {"proportions": RARE, "shift": 1}),
    "90 rows, three classes": (90, "y ~ . | ncomp=5", {"proportions": THREE, "shift": 0.8}),
    "Lognormal noise": (60, "y ~ . | ncomp=3", {"skewed": True}),
    "A strong factor of each block's own": (60, "y ~ . | ncomp=4", {"own": 1}),
    "20 rows, shift 1.2": (20, "y ~ . | ncomp=2", {"shift": 1.2}),
    "20 rows of pure noise": (20, "y ~ . | ncomp=2", {"shift": 0}),
    "Pure noise, 20% cases": (60, "y ~ . | ncomp=2", {"shift": 0, "proportions": FIFTH}),
    "Narrow: 300 x (5, 5)": (300, "y ~ .", {"widths": (5, 5)}),
}

# The rows, and the other arguments of `classes`. The last class is the rare one.
WIDE = {"proportions": FIFTH, "widths": (700, 300), "shift": 1.2, "signal": 15}
IMBALANCED = {
    "12 of 60 x (700, 300), shift 1.2 in 15 variables": (60, WIDE),
    "The same, lognormal noise": (60, WIDE | {"skewed": True}),
    "15 of 150 x (200, 100), shift 0.7": (150, {"proportions": RARE, "shift": 0.7}),
    "3 of 30 x (200, 100), shift 1.5": (30, {"proportions": RARE, "shift": 1.5}),
    "18 of 90 x (200, 100), three classes, shift 0.8": (90, {"proportions": THREE, "shift": 0.8}),
    "15 of 150 x (10, 10), shift 0.5 in 5 variables": (
        150,
        {"proportions": RARE, "widths": (10, 10), "shift": 0.5, "signal": 5},
    ),
    "12 of 60 x (700, 300), pure noise": (60, WIDE | {"shift": 0}),
}


def classes(seed, n, proportions=(0.5, 0.5), widths=(200, 100), shift=0.6, signal=10, **hard):
    """Blocks A, B, ... Each class but the first is shifted in `signal` variables of its own."""
    rng = np.random.default_rng(seed)
    y = np.searchsorted(np.cumsum(proportions), (np.arange(n) + 0.5) / n)
    data = {"y": pd.Series(pd.Categorical(y), name="y")}
    for name, width in zip("ABC", widths, strict=False):
        x = rng.normal(size=(n, width))
        x = np.exp(x) / 2.16 if hard.get("skewed") else x
        if "own" in hard:
            x += hard["own"] * rng.normal(size=(n, 1)) * (-1) ** np.arange(width)
        data[name] = x + shift * (y[:, None] == 1 + np.arange(width) // signal) * (y[:, None] > 0)
    return data


def on_new_rows(seed, n, spec, arguments):
    train = classes([seed, 0], n, **arguments)
    new = classes([seed, 1], 500, **arguments)
    result = rcpca.fit(spec, train, scale=True)
    y = new["y"].to_numpy(int)
    probabilities = result.predict_proba(new).to_numpy()
    of_one_block = result.predict_proba({"B": new["B"]})
    get_record(result).cache["calibrations"] = []
    guess = np.tile(np.bincount(y) / len(y), (len(y), 1))
    losses = [
        log_loss(y, each)
        for each in (guess, result.predict_proba(new), probabilities, of_one_block)
    ]
    confidence = probabilities.max(axis=1)
    right = probabilities.argmax(axis=1) == y
    return [
        *losses,
        confidence.mean(),
        right.mean(),
        np.mean(confidence > 0.9),
        np.mean((confidence > 0.9) & right),
    ]


def probabilities():
    losses = "Baseline log loss", "Uncalibrated", "Calibrated", "From one block"
    row("Setting", *losses, "Confidence", "Accuracy", "Accuracy at a confidence over 90%")
    for name, (n, spec, arguments) in SETTINGS.items():
        found = repeated(partial(on_new_rows, n=n, spec=spec, arguments=arguments), 100)
        sure, right = found[:, 6:].mean(axis=0)
        losses = (f"{loss:.2f}" for loss in found[:, :4].mean(axis=0))
        row(
            name,
            *losses,
            *percents(found[:, 4:6]),
            f"{100 * right / sure:.1f}" if sure > 0.01 else "",
        )


def recalls(seed, n, arguments):
    """The rare class's sensitivity and false positive rate by priors, and the balanced accuracy."""
    spec = "y ~ . | scale=true, ncomp=2"
    train = classes([seed, 0], n, **arguments)
    new = classes([seed, 1], 500, **arguments)
    rare = new["y"].cat.categories[-1]
    rates = []
    for rule in ("observed", "equal"):
        predicted = rcpca.fit(spec, train, priors=rule).predict(new)["y"]
        is_positive = predicted == rare
        rates += [is_positive[new["y"] == rare].mean(), is_positive[new["y"] != rare].mean()]
    tuned = rcpca.tune(spec, train, tau=[1], priors="equal").table["score"].item()
    return [*rates, balanced_accuracy_score(new["y"], predicted), tuned]


def priors():
    rates = "Sensitivity", "False positives"
    equal = (f"{rate}, equal priors" for rate in rates)
    row("Rare class", *rates, *equal, "Balanced accuracy, equal priors", "Score of tune")
    for name, (n, arguments) in IMBALANCED.items():
        row(name, *percents(repeated(partial(recalls, n=n, arguments=arguments), 100)))


def validated(seed, shift):
    """The balanced accuracy: the best of tune, validate's, and the tuned fit's on new rows."""
    spec = "y ~ S(.) | scale=true"
    grid = {"keep": [5, 20, 80], "ncomp": [1, 2]}
    train = classes([seed, 0], 60, shift=shift)
    new = classes([seed, 1], 1000, shift=shift)
    tuning = rcpca.tune(spec, train, **grid)
    estimate = rcpca.validate(spec, train, **grid).scores.iloc[0, 0]
    truth = rcpca.fit(tuning.best, train).score(new).iloc[0, 0]
    return tuning.table["score"].max(), estimate, truth


def validation():
    row("Shift", "Best score of `tune`", "`validate`", "On new rows")
    for shift in (0, 0.6):
        means = repeated(partial(validated, shift=shift), 40).mean(axis=0)
        row(f"{shift:g}", *(f"{mean:.2f}" for mean in means))


def stable(seed, real):
    data = classes(seed, 60, widths=(200,), shift=1.2 * bool(real), signal=5)
    result = rcpca.fit("y ~ S(A, keep=20) | scale=true", data)
    found = rcpca.stability(result, 3 if QUICK else 40, permutations=19, seed=seed)
    plain = found.overall.to_numpy() >= 0.6
    rules = plain, plain & (found.overall.to_numpy() > found.threshold)
    return [figure for called in rules for figure in (called[real:].any(), called[:real].sum() / 5)]


def threshold():
    headers = "Any noise variable", "Related ones"
    row("Related variables", *headers, *(f"{header}, with the threshold" for header in headers))
    for real, sets in ((0, 40), (5, 10)):
        row(str(real), *percents(repeated(partial(stable, real=real), sets)))


if __name__ == "__main__":
    run_parts(probabilities, priors, validation, threshold)
