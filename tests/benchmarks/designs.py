"""Do the tests and limits hold on repeated measures, on series and on few rows?

python -m tests.benchmarks.designs

Name any of the parts at the end of this file to run those alone, such as `series`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import rcpca
from tests.benchmarks.calibration import percents, repeated
from tests.benchmarks.hard_data import NOISES
from tests.benchmarks.workloads import row, run_parts

UNEQUAL = (1, 1, 2, 2, 2, 3, 3, 4, 4, 6, 8, 12)


@dataclass(frozen=True)
class Design:
    """Rows that come in subjects of these `sizes`, or else `n` rows of a series.

    `alike` is the correlation of two rows of a subject, or of neighbours in time. `scale_std` is
    the standard deviation of the logarithm of a subject's or a row's noise, the same in every
    block.
    """

    option: str = ""
    sizes: tuple = ()
    n: int = 0
    alike: float = 0.0
    widths: tuple = (10, 10)
    loading: float = 0.7
    noise: str = "normal"
    scale_std: float = 0.0

    @property
    def subjects(self):
        return np.arange(len(self.sizes)).repeat(self.sizes) if self.sizes else np.arange(self.n)

    def columns(self, rng, width):
        """Unrelated columns of variance 1."""
        who = self.subjects
        r = self.alike

        def sample(shape):  # a mean other than 0, times the rows' common sizes, would be shared
            return NOISES[self.noise](rng, shape) - (self.noise == "lognormal") / np.sqrt(np.e - 1)

        if self.sizes:
            levels = sample((len(self.sizes), width))[who]
            return np.sqrt(r) * levels + np.sqrt(1 - r) * sample((len(who), width))
        return lfilter([np.sqrt(1 - r**2)], [1, -r], sample((self.n + 200, width)), axis=0)[200:]

    def data(self, rng, n_shared):
        factors = self.columns(rng, n_shared)
        who = self.subjects
        sizes = np.exp(self.scale_std * rng.normal(size=(who.max() + 1, 1)))[who]
        data = {
            name: sizes * self.columns(rng, width)
            + self.loading * factors @ rng.choice([-1, 1], (n_shared, width))
            for name, width in zip("ABCDEF", self.widths, strict=False)
        }
        return data | {"who": who}

    def fit(self, data, named=True):
        options = f", {self.option}" if named and self.option else ""
        return rcpca.fit(f"super ~ . - who | scale=true{options}", data)


BY_SUBJECT = "subject=who"
WITHIN = "subject=who, groups=who"
IN_TIME = "series=true"
HARD = {"noise": "lognormal", "scale_std": 0.5}
DEPENDENT = {
    "20 subjects x 3": Design(BY_SUBJECT, (3,) * 20, alike=0.5),
    "12 unequal subjects": Design(BY_SUBJECT, UNEQUAL, alike=0.8),
    "12 unequal subjects, hard": Design(BY_SUBJECT, UNEQUAL, alike=0.8, **HARD),
    "10 subjects x 3, wide": Design(BY_SUBJECT, (3,) * 10, alike=0.5, widths=(60, 40)),
    "Multilevel, 12 pairs": Design(WITHIN, (2,) * 12, alike=0.8),
    "Multilevel, 10 unequal, hard": Design(WITHIN, UNEQUAL[2:], alike=0.8, **HARD),
}
FEW = {
    "8 x (10, 10)": Design(n=8, loading=1),
    "12 x (20, 20)": Design(n=12, widths=(20, 20)),
    "The same, hard": Design(n=12, widths=(20, 20), **HARD),
    "20 x (100, 50)": Design(n=20, widths=(100, 50), loading=0.35),
}


def dimensions_found(seed, design, n_shared, named=True):
    result = design.fit(design.data(np.random.default_rng(seed), n_shared), named)
    return rcpca.permutation_test(result, 39, seed=seed).n_shared


def sizes_and_power(title, designs):
    row(title, "Type I error", "Without `subject`", "Power", "Type I, second")
    for name, design in designs.items():
        found = partial(dimensions_found, design=design)
        none = repeated(partial(found, n_shared=0), 1000)[:, None]
        one = repeated(partial(found, n_shared=1), 200)[:, None]
        unnamed = [""]
        if design.option:
            unnamed = percents(repeated(partial(found, n_shared=0, named=False), 50)[:, None] > 0)
        row(name, *percents(none > 0), *unnamed, *percents(one > [0, 1]))


def dependent_rows():
    sizes_and_power("Rows", DEPENDENT)


def few_rows():
    sizes_and_power("Rows", FEW)


def against_classes(seed, design):
    """Type I errors against unequal classes, of whole subjects."""
    rng = np.random.default_rng(seed)
    data = design.data(rng, 0)
    ranks = pd.Series(design.columns(rng, 1)[:, 0]).groupby(data["who"]).first().rank(pct=True)
    data["y"] = pd.Series(pd.Categorical((ranks < 0.35).to_numpy()[data["who"]]))
    result = rcpca.fit(f"y ~ A + B | scale=true, {design.option}", data)
    test = rcpca.permutation_test(result, 39, seed=seed)
    variables = np.mean(test.variables["p_value"] <= 0.05)
    return [test.n_shared > 0, test.block_pvalues["A"] <= 0.05, variables]


def classes():
    row("Unrelated classes", "Type I error", "Of a block", "Of a variable")
    name = "12 unequal subjects, hard"
    row(name, *percents(repeated(partial(against_classes, design=DEPENDENT[name]), 1000)))


@dataclass(frozen=True)
class Series:
    """Blocks of `n` rows in time order. The factor and each variable's noise are autoregressions.

    `roots` are the inverse roots of their polynomial: (0.9,) is AR(1) with the coefficient 0.9,
    and (1,) is a random walk. Each variable's noise has its own root if `unequal`. `trend` is the
    standard deviation of the variables' linear trends. A `response` of "number" or "classes" is a
    series like the others, and takes the place of the last block. `extra` names a change to the
    data that goes with the `options`.
    """

    n: int = 100
    widths: tuple = (6, 6)
    roots: tuple = (0.9,)
    loading: float = 0.5
    noise: str = "normal"
    scale_std: float = 0.0
    unequal: bool = False
    trend: float = 0.0
    response: str = ""
    terms: str = "A + B"
    options: str = ""
    extra: str = ""

    def columns(self, rng, width, sizes=1.0, roots=None):
        """Unrelated series of variance about 1, whose innovations are multiplied by `sizes`."""
        shocks = NOISES[self.noise](rng, (self.n + 200, width))
        shocks -= shocks.mean()
        shocks[200:] *= sizes
        x = lfilter([1], np.poly(roots or self.roots), shocks, axis=0)[200:]
        return x / np.sqrt(x.var(axis=0).mean()) if 1 in self.roots else x / self.std(roots)

    def std(self, roots):
        return np.linalg.norm(lfilter([1], np.poly(roots or self.roots), np.eye(1, 500)[0]))

    def data(self, rng, related):
        """The first two blocks share a factor if `related`. A third block never has it."""
        time = np.linspace(-1, 1, self.n)
        factor = self.columns(rng, 1)
        sizes = np.exp(self.scale_std * rng.normal(size=(self.n, 1)))
        data = {}
        for name, width in zip("ABC", self.widths, strict=False):
            x = self.columns(rng, width, sizes)
            if self.unequal:
                roots = rng.uniform(0, 0.98, width)
                x = np.hstack([self.columns(rng, 1, sizes, (root,)) for root in roots])
            x += np.sqrt(3) * self.trend * np.outer(time, rng.normal(size=width))
            if related and name != "C":
                x += self.loading * factor * rng.choice([-1, 1], width)
            data[name] = x
        self.add_extra(data, rng)
        if self.response:
            y = data["B"][:, 0] + related * np.sign(data["B"][:, 0] @ factor) * factor[:, 0]
            data["y"] = y if self.response == "number" else np.where(y > np.median(y), "a", "b")
        return data | {"time": time}

    def add_extra(self, data, rng):
        """Add groups, a covariate, row weights or missing values to the blocks in `data`."""
        blocks = list(data.values())
        if self.extra in ("stretches", "scattered"):
            groups = np.arange(self.n) * 4 // self.n
            data["g"] = groups if self.extra == "stretches" else rng.permutation(groups)
            for x in blocks:
                x += 2 * rng.normal(size=(4, x.shape[1]))[data["g"]]
        elif self.extra == "covariate":
            data["c"] = rng.normal(size=self.n)
            for x in blocks:
                x += np.outer(data["c"], rng.normal(size=x.shape[1]))
        elif self.extra == "weights":
            data["w"] = rng.integers(5, size=self.n).astype(float)
        elif self.extra == "cells":
            for x in blocks:
                x[rng.random(x.shape) < 0.1] = np.nan
        elif self.extra == "gains":  # a random gain multiplies each row of all the blocks
            gains = np.exp(0.25 * rng.normal(size=(self.n, 1)))
            for x in blocks:
                x *= gains
        elif self.extra == "stretch":  # two blocks lack the same quarter of the rows
            for x in blocks[:2]:
                x[self.n // 4 : self.n // 2] = np.nan
        elif self.extra == "outages":  # the same variables are missing together in all blocks
            is_out = rng.random(self.n) < 0.15
            for x in blocks:
                x[is_out, 1:] = np.nan

    def test(self, seed, related):
        data = self.data(np.random.default_rng(seed), related)
        formula = "y ~ A" if self.response else f"super ~ {self.terms}"
        result = rcpca.fit(f"{formula} | scale=true, series=true{self.options}", data)
        return rcpca.permutation_test(result, 39, seed=seed)


SERIES = {
    "AR(1), 0.9": Series(),
    "AR(1), 0.5": Series(roots=(0.5,)),
    "White noise": Series(roots=(0.0,)),
    "30 rows": Series(n=30, loading=1),
    "Wide: 60 x (100, 50)": Series(n=60, widths=(100, 50)),
    "Lognormal": Series(noise="lognormal"),
    "60 rows, 0.7, hard": Series(n=60, roots=(0.7,), loading=0.7, **HARD),
    "Coefficients from 0 to 0.98": Series(unequal=True, loading=1),
    "Smooth: AR(2), double root 0.9": Series(roots=(0.9, 0.9), loading=1),
    "Cyclic: AR(2), period 12": Series(roots=(0.78 + 0.45j, 0.78 - 0.45j), loading=1),
    "Random walks": Series(roots=(1,)),
    "Linear trends": Series(trend=1),
    "Linear trends, `adjust=time`": Series(trend=1, options=", adjust=time"),
    "A numeric response": Series(response="number"),
    "Two classes": Series(response="classes"),
    "Four groups in succession": Series(options=", groups=g", extra="stretches"),
    "Four groups at random": Series(options=", groups=g", extra="scattered"),
    "A covariate": Series(options=", adjust=c", extra="covariate"),
    "Row weights of 0 to 4": Series(options=", row_weights=w", extra="weights"),
    "A kernel": Series(terms="K(A) + B"),
    "10% of the cells missing": Series(options=", na=impute", extra="cells"),
    "Outages of both blocks": Series(options=", na=impute", extra="outages"),
    "Two of three blocks lack a stretch": Series(
        widths=(6, 6, 6), terms="A + B + C", options=", na=impute", extra="stretch"
    ),
    "A random gain for each row": Series(extra="gains", loading=1),
    "A third, unrelated block": Series(widths=(6, 6, 6), terms="A + B + C"),
}


def series_errors(seed, design):
    """Type I errors: of a dimension, and of the variables of the first block, unadjusted."""
    test = design.test(seed, related=False)
    return [test.n_shared > 0, np.mean(test.variables.xs("A", level="block")["p_value"] <= 0.05)]


def series_power(seed, design):
    """With one factor: is it found, are the first block's variables, and is a second found?"""
    test = design.test(seed, related=True)
    variables = np.mean(test.variables.xs("A", level="block")["p_adjusted"] <= 0.05)
    return [test.n_shared > 0, variables, test.n_shared > 1]


def series_blocks(seed):
    return SERIES["A third, unrelated block"].test(seed, True).block_pvalues[["C", "A"]] <= 0.05


def series():
    row("Series", "Type I error", "Of a variable", "Power", "For a variable", "Type I, second")
    for name, design in SERIES.items():
        errors = repeated(partial(series_errors, design=design), 200)
        power = repeated(partial(series_power, design=design), 50)
        row(name, *percents(errors), *percents(power))
    print()
    row("Type I error of the unrelated block", "Power for a related block")
    row(*percents(repeated(series_blocks, 200)))


def partly_shared(rng, n, sets):
    """Blocks of six variables. Each of the `sets` of their names has a factor of its own."""
    data = {name: rng.normal(size=(n, 6)) for name in sorted(set("".join(sets)))}
    for names in sets:
        factor = rng.normal(size=(n, 1))
        for name in names:
            data[name] += factor * rng.normal(size=6)
    return data


def counted(seed, n, sets):
    result = rcpca.fit(
        "super ~ . | method=mfa", partly_shared(np.random.default_rng(seed), n, sets)
    )
    found = rcpca.permutation_test(result, 39, seed=seed).n_shared
    return [found == len(sets), found > len(sets)]


def counts():
    row("A factor in each of", "Counted correctly", "Too many")
    for sets in (["AB", "CD"], ["AB", "BC", "AC"], ["ABCD", "AB"], ["ABCD"]):
        row(", ".join(sets), *percents(repeated(partial(counted, n=200, sets=sets), 200)))


def alarms(seed, alike):
    """Later rows of a slow process above a 99% limit of SPE: with series=true, and without."""
    rng = np.random.default_rng(seed)
    process = Design(n=1200, alike=alike)
    drivers = process.columns(rng, 2)
    data = {b: drivers @ rng.normal(size=(2, 6)) + 0.3 * process.columns(rng, 6) for b in "ABC"}
    past, later = ({b: x[rows] for b, x in data.items()} for rows in (np.s_[:200], np.s_[200:]))
    fits = (rcpca.fit("super ~ . | ncomp=2, scale=true", past, series=s) for s in (True, False))
    found = (rcpca.diagnose(result, later, level=0.99) for result in fits)
    return [np.mean(d.spe["super"] > d.limits.loc["spe", "super"]) for d in found]


def accuracies(seed, design):
    """The score of `tune` on classes of subjects that have nothing to do with the data."""
    data = design.data(np.random.default_rng(seed), 0)
    data["y"] = pd.Series(pd.Categorical(data["who"] % 2))
    specs = (f"y ~ A + B | scale=true{option}" for option in (", subject=who", ""))
    return [rcpca.tune(spec, data, ncomp=[1]).table["score"][0] for spec in specs]


def coverage(seed, design):
    """How many of the true loadings lie in their 95% intervals."""
    data = design.data(np.random.default_rng(seed), 1)
    true = design.loading**2
    # Each variable is the factor times the loading, and noise; the consensus is their sum.
    true = np.sqrt((true + 1 / sum(design.widths)) / (true + 1))
    fits = (design.fit(data, named) for named in (True, False))
    found = []
    for table in (rcpca.bootstrap(result, 99, seed=seed).super_loadings for result in fits):
        signed = true * np.sign(table["estimate"])
        found.append(np.mean((table["lower"] <= signed) & (signed <= table["upper"])))
    return found


def resampling():
    subjects = DEPENDENT["20 subjects x 3"]
    in_time = Design(IN_TIME, n=200, alike=0.7)
    row("Analysis", "With the option", "Without")
    for title, trial, repeats in [
        ("Score of `tune` on noise, 20 subjects x 3", partial(accuracies, design=subjects), 100),
        ("Coverage of 95% intervals of loadings, the same", partial(coverage, design=subjects), 50),
        ("The same, for a series, 0.7", partial(coverage, design=in_time), 50),
        ("Later rows above a 99% limit of SPE, series, 0.9", partial(alarms, alike=0.9), 50),
        ("The same, 0.97", partial(alarms, alike=0.97), 50),
    ]:
        row(title, *percents(repeated(trial, repeats)))


if __name__ == "__main__":
    run_parts(dependent_rows, few_rows, classes, series, counts, resampling)
