"""Do the tests, intervals and limits keep their promises? python -m tests.benchmarks.calibration

Name any of the parts at the end of this file to run those alone. A study simulates one data set
from a seed, and returns a rate, such as its coverage.
"""

import warnings
from functools import partial
from itertools import product

import numpy as np
from joblib import Parallel, delayed

import rcpca
from tests.benchmarks import sharing
from tests.benchmarks.hard_data import SETTINGS, Setting
from tests.benchmarks.workloads import QUICK, row, run_parts

SPECS = {
    "Mode A": "super ~ . | scale=true",
    "Mode B": "super ~ B(.) | tau_super=0",
    "hpca": "super ~ . | method=hpca, scale=true",
}
SIZES = (4, 5, 6)


def population(rng, strength, sizes=SIZES):
    """A maker of rows: one shared factor, under noise that is correlated within each block."""
    paths = [strength * rng.uniform(0.5, 1.5, size) * rng.choice([-1, 1], size) for size in sizes]
    noise = [np.eye(size) + rng.normal(size=(size, size)) * 0.4 / np.sqrt(size) for size in sizes]

    def rows(n):
        factor = rng.normal(size=(n, 1))
        pairs = zip(paths, noise, strict=True)
        return [factor * path + rng.normal(size=(n, len(path))) @ mix for path, mix in pairs]

    return rows


def loading_coverage(spec, rng, n=399):
    rows = population(rng, 1)
    truth, result = (rcpca.fit(spec, rows(size)) for size in (50_000, 100))
    sign = np.sign(truth.loadings["super"]["comp1"] @ result.loadings["super"]["comp1"])
    own = np.concatenate([truth.loadings[block]["comp1"] for block in truth.model.blocks])
    drawn = rcpca.bootstrap(result, n, seed=rng.integers(2**31))
    pairs = (
        (drawn.loadings, own),
        (drawn.super_loadings, truth.loadings["super"]["comp1"].to_numpy()),
    )
    return np.mean([(t["lower"] <= sign * true) & (sign * true <= t["upper"]) for t, true in pairs])


def fit_two(spec, blocks):
    return rcpca.fit(spec, blocks, ncomp=2, deflation="super" if "B(" in spec else "global")


def false_alarms(spec, rng, statistic, sizes=SIZES):
    rows = population(rng, 1, sizes)
    diagnosis = rcpca.diagnose(fit_two(spec, rows(100)), rows(300))
    return np.mean((getattr(diagnosis, statistic) > diagnosis.limits.loc[statistic]).to_numpy())


def region_coverage(spec, rng, n=199):
    """Twelve assessors score ten products; the truth is the consensus of four hundred."""
    products = rng.normal(size=(10, 2)) * [2, 1]
    panel = [products @ rng.normal(size=(2, 4)) + rng.normal(size=(10, 4)) for _ in range(412)]
    options = {"ncomp": 2, "tau_super": 0}
    truth, result = (rcpca.fit(spec, part, **options) for part in (panel[12:], panel[:12]))
    true = truth.scores["super"].to_numpy()
    regions = rcpca.bootstrap(result, n, unit="blocks", seed=rng.integers(2**31)).regions()
    centres = regions[["x", "y"]].to_numpy()
    x, y = (true * np.sign((true * centres).sum(axis=0)) - centres).T
    rotated = (x + 1j * y) * np.exp(-1j * np.radians(regions["angle"].to_numpy()))
    return np.mean(
        np.hypot(rotated.real / regions["width"], rotated.imag / regions["height"]) <= 0.5
    )


def skewed_alarms(seed, n, limits):
    """The share of new rows above the overall limits of 95%, 99% and 99.9%; all is lognormal."""
    rng = np.random.default_rng(seed)
    paths = [rng.normal(size=(2, size)) for size in SIZES]

    def rows(n):
        factors = rng.lognormal(size=(n, 2))
        return [factors @ path + rng.lognormal(size=(n, path.shape[1])) for path in paths]

    result = rcpca.fit("super ~ . | method=mfa, ncomp=2", rows(n))
    new = rows(2000)
    found = (rcpca.diagnose(result, new, level, limits=limits) for level in (0.95, 0.99, 0.999))
    return [
        np.mean([getattr(d, s)["super"] > d.limits.loc[s, "super"] for s in ("t2", "spe")])
        for d in found
    ]


def tuned(seed, setting, n_shared, cv=5):
    """A score of `tune`, and its standard error."""
    blocks = setting.blocks(np.random.default_rng(seed), n_shared)
    table = rcpca.tune("super ~ . | scale=true, tau_super=0", blocks, tau=[0.5], cv=cv).table
    return table.loc[0, ["score", "std_error"]].tolist()


def wide_loadings(seed):
    """The coverage of the related variables' loadings."""
    blocks, related = sharing.wide_blocks(seed)
    table = rcpca.bootstrap(rcpca.fit("super ~ . | scale=true", blocks), 199, seed=seed).loadings
    true = np.sign(table["estimate"][related].mean()) * np.sqrt(10.5 / 20)
    return [((table["lower"] <= true) & (true <= table["upper"]))[related].mean()]


WIDE = (300, 100, 20)
STUDIES = {
    "95% intervals cover the loadings": (loading_coverage, 60, SPECS),
    "95% ellipses cover the scores": (region_coverage, 100, ["Mode A"]),
    "New rows above a 95% T2 limit": (lambda *a: false_alarms(*a, "t2"), 200, SPECS),
    "New rows above a 95% SPE limit": (lambda *a: false_alarms(*a, "spe"), 200, SPECS),
    "The same for T2, 420 variables": (lambda *a: false_alarms(*a, "t2", WIDE), 100, ["Mode A"]),
    "The same for SPE, 420 variables": (lambda *a: false_alarms(*a, "spe", WIDE), 100, ["Mode A"]),
}


def simulate_rates(study, spec, repeats, n_jobs=None, **sizes):
    jobs = (delayed(study)(spec, np.random.default_rng(seed), **sizes) for seed in range(repeats))
    return np.array(Parallel(n_jobs)(jobs), dtype=float)


def repeated(trial, repeats):
    """The outcomes of a trial for each seed, without the warnings that hard data rightly gives."""

    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rcpca.RcpcaWarning)
            return trial(seed)

    jobs = (delayed(quietly)(seed) for seed in range(1 if QUICK else repeats))
    return np.array(Parallel(None if QUICK else -1)(jobs), dtype=float)


def percents(outcomes):
    return [f"{100 * share:.1f}" for share in outcomes.mean(axis=0)]


def dimensions():
    row("Setting", *sharing.COLUMNS)
    for name, setting in list(SETTINGS.items())[: 2 if QUICK else None]:
        row(name, *percents(repeated(partial(sharing.trial, setting, n=39), 300)))


def wide():
    row("Power", "False discovery rate", "Coverage of loadings")
    row(*percents(repeated(sharing.wide_variables, 200)), *percents(repeated(wide_loadings, 100)))


def intervals():
    row("Study", "Data sets", *SPECS)
    for title, (study, repeats, names) in STUDIES.items():
        cells = dict.fromkeys(SPECS, "")
        for name in list(names)[: 1 if QUICK else None]:
            found = 100 * simulate_rates(
                study, SPECS[name], 1 if QUICK else repeats, None if QUICK else -1
            )
            cells[name] = f"{found.mean():.1f}% ± {found.std() / np.sqrt(len(found)):.1f}"
        row(title, str(repeats), *cells.values())


def skewed():
    row("Rows", "Limits", "Above the 95% limit", "99%", "99.9%")
    for n, limits in product((100, 1000), ("normal", "empirical")):
        row(str(n), limits, *percents(repeated(partial(skewed_alarms, n=n, limits=limits), 200)))


def tuning():
    row("40 x (20, 20)", "Folds", "Mean score", "Its true SD", "Mean std_error")
    for title, shared, specific, cv in [
        ("Own factors alone", 0, 1, 5),
        ("Pure noise", 0, 0, 5),
        ("Pure noise", 0, 0, 20),
        ("A weak shared factor", 0.3, 0, 5),
        ("A strong shared factor", 0.7, 0, 5),
        ("A strong shared factor", 0.7, 0, 20),
    ]:
        trial = partial(tuned, setting=Setting(40, (20, 20), shared, specific), n_shared=1, cv=cv)
        scores, errors = repeated(trial, 400).T
        row(title, str(cv), *(f"{x:z.3f}" for x in (scores.mean(), scores.std(), errors.mean())))


if __name__ == "__main__":
    run_parts(dimensions, wide, intervals, skewed, tuning)
