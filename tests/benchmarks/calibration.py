"""Do the tests, intervals and limits keep their promises? python -m tests.benchmarks.calibration

Each study simulates one data set from a seed, and returns the share of its trials that hit.
"""

import sys

import numpy as np
from joblib import Parallel, delayed

import rcpca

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


def unrelated_blocks(spec, rng, n=99):
    result = rcpca.fit(spec, population(rng, 0)(50))
    return rcpca.permutation_test(result, n, seed=rng.integers(2**31)).pvalues["comp1"] <= 0.05


def spurious_second_component(spec, rng, n=99):
    result = rcpca.fit(spec, population(rng, 1)(50), ncomp=2)
    return rcpca.permutation_test(result, n, seed=rng.integers(2**31)).pvalues["comp2"] <= 0.05


def unrelated_fourth_block(spec, rng, n=99):
    result = rcpca.fit(spec, population(rng, 1)(50) + population(rng, 0, [5])(50))
    return rcpca.permutation_test(result, n, seed=rng.integers(2**31)).block_pvalues["X4"] <= 0.05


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


def false_alarms(spec, rng, statistic, sizes=SIZES):
    rows = population(rng, 1, sizes)
    diagnosis = rcpca.diagnose(rcpca.fit(spec, rows(100), ncomp=2), rows(300))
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
    turned = (x + 1j * y) * np.exp(-1j * np.radians(regions["angle"].to_numpy()))
    return np.mean(np.hypot(turned.real / regions["width"], turned.imag / regions["height"]) <= 0.5)


WIDE = (300, 100, 20)
STUDIES = {
    "Unrelated blocks: comp1 rejected at 5%": (unrelated_blocks, 1000, SPECS),
    "One true component: comp2 rejected at 5%": (spurious_second_component, 1000, SPECS),
    "An unrelated block accepted at 5%": (unrelated_fourth_block, 1000, SPECS),
    "95% intervals cover the loadings": (loading_coverage, 150, SPECS),
    "95% ellipses cover the scores": (region_coverage, 100, ["Mode A"]),
    "New rows above a 95% T2 limit": (lambda *a: false_alarms(*a, "t2"), 200, SPECS),
    "New rows above a 95% SPE limit": (lambda *a: false_alarms(*a, "spe"), 200, SPECS),
    "The same for T2, 420 variables": (lambda *a: false_alarms(*a, "t2", WIDE), 100, ["Mode A"]),
    "The same for SPE, 420 variables": (lambda *a: false_alarms(*a, "spe", WIDE), 100, ["Mode A"]),
}


def shares(study, spec, repeats, n_jobs=None, **sizes):
    jobs = (delayed(study)(spec, np.random.default_rng(seed), **sizes) for seed in range(repeats))
    return np.array(Parallel(n_jobs)(jobs), dtype=float)


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    print(f"| Study | Data sets | {' | '.join(SPECS)} |\n|---|---|---|---|---|")
    for title, (study, repeats, names) in STUDIES.items():
        cells = dict.fromkeys(SPECS, "")
        for name in list(names)[: 1 if quick else None]:
            found = 100 * shares(study, SPECS[name], 1 if quick else repeats, None if quick else -1)
            cells[name] = f"{found.mean():.1f}% ± {found.std() / np.sqrt(len(found)):.1f}"
        print(f"| {title} | {repeats} | {' | '.join(cells.values())} |", flush=True)
