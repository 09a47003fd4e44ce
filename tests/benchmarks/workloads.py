"""The benchmarks' data: five shared factors of falling strength, under noise of variance 1."""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd

QUICK = "--quick" in sys.argv  # a run on tiny data, which only shows that the benchmark works

SHAPES = {
    "small": (47, [3, 2, 5]),
    "wide": (200, [20_000, 5_000, 500]),
    "tall": (200_000, [50, 50, 50]),
    "large": (20_000, [1_000, 700, 400]),
    "square": (2_000, [1_000, 600, 400]),
    "many": (500, [20] * 100),
    "tumours": (150, [200, 184, 142]),
}
if QUICK:
    SHAPES = {name: (30, [3, 4, 5]) for name in SHAPES} | {"wide": (12, [30, 20, 14])}

STRENGTHS = np.array([1.0, 0.8, 0.6, 0.5, 0.4])
SIGNATURE = "y ~ S(.) | ncomp=2, scale=true"
OPTIONS = {"ncomp": 3, "scale": True, "block_scale": "inertia"}


def make(name, rows=1, columns=1):
    n, sizes = SHAPES[name]
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(n * rows, 5)) * STRENGTHS
    blocks = {}
    for size in sizes:
        block = factors @ rng.normal(scale=0.5, size=(5, size * columns))
        block += rng.normal(size=block.shape)
        blocks[f"X{len(blocks) + 1}"] = block
    return blocks


def tumours():
    """Three classes and three blocks; or those of a CSV file that the command line names.

    That has the columns `subtype` and BLOCK_variable, and its rows with missing values are left
    out.
    """
    if files := [word for word in sys.argv if word.endswith(".csv")]:
        table = pd.read_csv(files[0], index_col=0).dropna()
        names = dict.fromkeys(column.split("_")[0] for column in table if "_" in column)
        return {"y": table["subtype"]} | {name: table.filter(regex=f"^{name}_") for name in names}
    blocks = make("tumours")
    classes = pd.qcut(blocks["X1"][:, :20].mean(axis=1), [0, 0.3, 0.5, 1], list("abc"))
    return {"y": pd.Series(classes), **blocks}


def seconds(function, repeats=7):
    """The best of several runs, since whatever else the machine does only adds time."""
    times = []
    for _ in range(1 if QUICK else repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turns(functions, repeats):
    """The best time of each. They take turns, so that a slow spell of the machine falls on all."""
    turns = [[seconds(f, 2) for f in functions] for _ in range(1 if QUICK else repeats // 2)]
    return np.min(turns, axis=0)


def peak(fitting):
    tracemalloc.start()
    fitting()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def floor_call(blocks):
    """One Gram product of the superblock, on its shorter side."""
    x = np.hstack(list(blocks.values()))
    x = x if len(x) > x.shape[1] else x.T
    return lambda: x.T @ x


def floor(blocks):
    return seconds(floor_call(blocks), 15)


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def run_parts(*parts):
    """Run the parts of a benchmark that the command line names, or else all."""
    for part in [part for part in parts if part.__name__ in sys.argv[1:]] or parts:
        part()
        print()
