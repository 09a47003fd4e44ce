"""Missing values in omics data: python -m tests.benchmarks.missing [PART] [FILE.csv.xz]

The parts are `speed`, `proteomics` and `alarms`. `speed` needs mofapy2 for its ratio. It reads the
file, if there is one, whose numeric columns are named BLOCK_variable.
"""

import importlib.util
import sys
import time
import warnings

import numpy as np
import pandas as pd

import rcpca
from tests.benchmarks.factors import mofa
from tests.benchmarks.workloads import QUICK, row, run_parts

RECIPE = "log2(censored(prevalent(x, share=0.25), limit=block))"

# The recipe, and each of its choices undone.
RECIPES = {
    "`limit=block`, `share=0.25`": RECIPE,
    "`limit=block`, `share=0.5`": RECIPE.replace("0.25", "0.5"),
    "`limit=variable`, `share=0.25`": RECIPE.replace("block", "variable"),
    "`na=model`, `share=0.25`": "log2(prevalent(x, share=0.25))",
}


def simulate_single_cells(rng):
    """87 cells of two kinds: expression in 81, and three blocks of 0 and 1 that are 85% missing."""
    n, width = (30, 60) if QUICK else (87, 5000)
    factors = np.column_stack([2.5 * (np.arange(n) % 5 == 0), rng.normal(size=(n, 9))])
    strengths = 0.25 * 0.85 ** np.arange(10)
    rna = factors @ (strengths * rng.normal(size=(width, 10))).T
    rna += rng.normal(size=(n, width)) * rng.lognormal(0, 0.1, (n, 1))
    rna[:6] = np.nan
    blocks = {"rna": rna}
    for name, coverage in {"enhancers": 0.15, "islands": 0.23, "promoters": 0.12}.items():
        methylation = -factors[:, :1] + 0.3 * factors[:, 1:3] @ rng.normal(size=(2, width))
        methylation = methylation + rng.normal(size=(n, width)) + rng.normal(size=width) > 0
        is_read = rng.random((n, width)) < coverage * rng.lognormal(0, 0.4, (n, 1))
        is_read[-4:] = False
        x = pd.DataFrame(np.where(is_read, methylation, np.nan))
        blocks[name] = x.loc[:, x.std() > 0].to_numpy()
    return blocks


def read_blocks(path):
    table = pd.read_csv(path, index_col=0).select_dtypes("number")
    names = table.columns.str.split("_").str[0]
    return {name: table.loc[:, names == name].to_numpy(float) for name in names.unique()}


def speed():
    """Processor time for ten components, beside mofapy2's for ten factors."""
    paths = [word for word in sys.argv if ".csv" in word]
    blocks = read_blocks(paths[0]) if paths else simulate_single_cells(np.random.default_rng(0))
    start = time.process_time()
    rcpca.fit("super ~ . | method=mfa, ncomp=10, na=model", blocks)
    seconds = time.process_time() - start
    row("rcpca", f"{seconds:.1f} s")
    if importlib.util.find_spec("mofapy2"):
        start = time.process_time()
        mofa(list(blocks.values()), "fast", n_factors=10)
        mofa_seconds = time.process_time() - start
        row("mofapy2", f"{mofa_seconds:.1f} s")
        row("Ratio", f"{seconds / mofa_seconds:.2f}")


def simulate_intensities(n, width, rng):
    """Complete intensities, whose binary logarithms have means from 18 to 28 and an SD of 0.4."""
    return pd.DataFrame(2 ** (rng.uniform(18, 28, width) + 0.4 * rng.normal(size=(n, width))))


def simulate_proteomics(rng, dropout):
    """12 cases and 18 controls on 300 proteins, not detected below 2^19.5 or at the rate `dropout`.

    Five abundant proteins are in the cases alone, and the next five are twice as high in them.
    """
    is_case = np.arange(30) < 12
    x = simulate_intensities(30, 300, rng)
    x.iloc[:, :10] = 2 ** (25 + 0.4 * rng.normal(size=(30, 10)))
    x.iloc[~is_case, :5] = np.nan
    x.iloc[is_case, 5:10] *= 2
    x = x.mask((x < 2**19.5) | (rng.random(x.shape) < dropout))
    return {"x": x, "y": pd.Series(np.where(is_case, "case", "control"))}


def proteomics():
    """An on/off marker's apparent fold change, and how many twofold changes are in a signature."""
    row("Choices", "Fold change of an on/off marker", "Twofold changes selected", "With 5% missing")
    for name, term in RECIPES.items():
        log_changes = []
        selected = {0: [], 0.05: []}
        for seed in range(1 if QUICK else 30):
            for dropout, found in selected.items():
                data = simulate_proteomics(np.random.default_rng(seed), dropout)
                result = rcpca.fit(f"y ~ S({term}, keep=10) | scale=pareto, na=model", data)
                found.append(np.isin(np.arange(5, 10), result.selected["x"].index))
                x = result.completed["x"]
                if not dropout and 0 in x:
                    means = x[0].groupby(data["y"]).mean()
                    log_changes.append(means["case"] - means["control"])
        change = f"{2 ** np.mean(log_changes):.1f}" if log_changes else "filtered out"
        row(name, change, *(f"{np.mean(found):.0%}" for found in selected.values()))


def is_warned(spec, x):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rcpca.fit(spec, {"x": x}, scale="pareto", ncomp=3)
    return any("rows' proportion of" in str(warning.message) for warning in caught)


def alarms():
    """How often a component is said to follow the proportion of missing or censored values.

    The data has two factors. The warning is false if values are lost at one rate in all the rows,
    or at unequal rates and then imputed by the model. Censoring at unequal rates makes a component.
    """
    cases = {
        "`na=model`, all 15%": ("super ~ log2(x) | na=model", (0.15, 0.15)),
        "`na=model`, from 0 to 60%": ("super ~ log2(x) | na=model", (0, 0.6)),
        "`limit=variable`, all 15%": ("super ~ log2(censored(x))", (0.15, 0.15)),
        "`limit=block`, all 15%": (f"super ~ {RECIPE}", (0.15, 0.15)),
        "`limit=variable`, from 0 to 60%": ("super ~ log2(censored(x))", (0, 0.6)),
        "`limit=block`, from 0 to 60%": (f"super ~ {RECIPE}", (0, 0.6)),
    }
    shapes = [(8, 30), (12, 300), (30, 30), (30, 300)]
    row(
        "Treatment, and the rows' rates of missing values",
        *(f"{n} x {width}" for n, width in shapes),
    )
    for name, (spec, rates) in cases.items():
        cells = []
        for n, width in shapes:
            warned = []
            for seed in range(1 if QUICK else 100):
                rng = np.random.default_rng(seed)
                x = simulate_intensities(n, width, rng)
                x *= 2 ** (0.3 * rng.normal(size=(n, 2)) @ rng.normal(size=(2, width)))
                x = x.mask(rng.random(x.shape) < np.linspace(*rates, n)[:, None])
                warned.append(is_warned(spec, x.dropna(axis=1, how="all")))
            cells.append(f"{np.mean(warned):.0%}")
        row(name, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rcpca.DataWarning)
    run_parts(speed, proteomics, alarms)
