"""Fits against the floor and the peers, growth, and resampling: python -m tests.benchmarks.speed"""

import importlib.util
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd

import rcpca
from tests.benchmarks.peers import PEERS
from tests.benchmarks.workloads import (
    OPTIONS,
    QUICK,
    floor,
    floor_call,
    in_turns,
    make,
    peak,
    row,
    run_parts,
    seconds,
)

SPECS = ["super ~ .", "super ~ . | method=hpca", "super ~ . | method=gcca"]
LARGE = ["wide", "tall", "square", "many"]


def scores(spec, blocks, **options):
    """The call that is timed: a fit, and what a user takes from it."""
    return rcpca.fit(spec, blocks, **options).scores["super"]


def labelled(blocks):
    rows = pd.Index([f"s{i}" for i in range(len(blocks["X1"]))])
    return {
        name: pd.DataFrame(x, rows, [f"{name}.{j}" for j in range(x.shape[1])])
        for name, x in blocks.items()
    }


def fits():
    row("Workload", "Floor", "Input", "`cpca`", "`hpca`", "`gcca`", "Certified of `hpca`'s 3")
    for name in [*LARGE, "small"]:
        blocks = make(name)
        specs = SPECS[: 2 if name == "wide" else 3]
        results = [rcpca.fit(spec, blocks, **OPTIONS) for spec in specs]
        assert max(each.stationary_residuals.to_numpy().max() for each in results) <= 1e-10
        certified = str((results[1].convergence["optimum"] == "global").sum())
        for kind, data in (("arrays", blocks), ("DataFrames", labelled(blocks))):
            calls = [partial(scores, spec, data, **OPTIONS) for spec in specs]
            unit, *times = in_turns([floor_call(blocks), *calls], 100 if name == "small" else 12)
            if name == "small":
                row(name, "", kind, *(f"{1000 * time:.1f} ms" for time in times), certified)
                continue
            cells = [f"{time:.3f} s, {time / unit:.1f}" for time in times]
            row(name, f"{unit:.3f} s", kind, *cells, *["refused"] * (name == "wide"), certified)


def small():
    if importlib.util.find_spec("cca_zoo") is None:
        return
    from cca_zoo.linear import GCCA

    blocks = make("small")
    views = list(blocks.values())
    ours, fitting, scoring = in_turns(
        [
            partial(scores, SPECS[2], blocks),
            lambda: GCCA(n_components=1).fit(views),
            lambda: GCCA(n_components=1).fit(views).transform(views),
        ],
        300,
    )
    print(
        f"One component of gcca on small: {1000 * ours:.2f} ms, which is {ours / scoring:.1f} "
        "times "
        f"cca-zoo's fit with scores, and {ours / fitting:.1f} times its fit alone"
    )


def peers():
    row("Workload", "Peer", "Peer's time", "rcpca's time", "Ratio", "1 - correlation of comp1")
    for peer, (_, method) in PEERS.items():
        if importlib.util.find_spec(peer) is None:
            print(f'{peer} is not installed: pip install ".[benchmark]"')
            continue
        for name in LARGE[method == "gcca" :]:  # Mode B means nothing on the wide blocks
            with tempfile.NamedTemporaryFile(suffix=".npz") as file:
                command = [sys.executable, "-m", "tests.benchmarks.peers", peer, name, file.name]
                # A peer may run out of memory, but on tiny data a failure is the benchmark's own.
                done = subprocess.run(
                    command + sys.argv[1:], capture_output=True, text=True, check=QUICK
                )
                found = None if done.returncode else dict(np.load(file.name))
            ours = partial(rcpca.fit, f"super ~ . | method={method}, ncomp=3", make(name))
            time = seconds(lambda: ours().scores["super"], 5)  # noqa: B023
            if found is None:
                why = done.stderr.strip().split("\n")[-1][:60]
                row(
                    name,
                    f"{peer} {method}",
                    f"failed ({done.returncode}: {why})",
                    f"{time:.2f} s",
                    "",
                    "",
                )
                continue
            apart = 1 - abs(np.corrcoef(found["scores"], ours().scores["super"]["comp1"])[0, 1])
            assert apart < 1e-3, f"{peer} disagrees on {name}"
            theirs = float(found["seconds"])
            row(
                name,
                f"{peer} {method}",
                f"{theirs:.2f} s",
                f"{time:.2f} s",
                f"{theirs / time:.0f}",
                f"{abs(apart):.0e}",
            )


def growth():
    row("Workload", "Peak over the input", "Ten times the data: time", "Memory")
    for name, side in (("wide", "columns"), ("tall", "rows")):
        measured = []
        for times in (1, 10):
            blocks = make(name, **{side: times})
            work = partial(scores, SPECS[1], blocks, **OPTIONS)
            size = sum(block.nbytes for block in blocks.values())
            measured.append((seconds(work, 5), peak(work), size))
        (time, memory, size), (long, large, _) = measured
        row(name, f"{memory / size:.2f}", f"{long / time:.1f}", f"{large / memory:.1f}")


def resampling():
    def each(function, result, n):
        n = 4 if QUICK else n
        return seconds(lambda: function(result, n), 3) / n

    wide = make("wide")
    small = make("small")
    unit = floor(wide)
    row("Model", "Permutation of wide", "Replicate of wide", "Replicate of small")
    for method, ncomp in (("cpca", 1), ("cpca", 2), ("hpca", 1), ("hpca", 2)):
        options = OPTIONS | {"method": method, "ncomp": ncomp}
        results = [rcpca.fit("super ~ .", blocks, **options) for blocks in (wide, small)]
        row(
            f"{method}, ncomp={ncomp}",
            f"{each(rcpca.permutation_test, results[0], 400) / unit:.2f}",
            f"{each(rcpca.bootstrap, results[0], 40) / unit:.1f}",
            f"{1000 * each(rcpca.bootstrap, results[1], 300):.1f} ms",
        )


IMPORTING = """
from time import perf_counter
start = perf_counter()
import pandas
with_pandas = perf_counter()
import rcpca
with_rcpca = perf_counter()
rcpca.fit("super ~ .", rcpca.datasets.load("wine"))
print(with_pandas - start, with_rcpca - with_pandas, perf_counter() - with_rcpca)
"""


def importing():
    command = [sys.executable, "-c", IMPORTING]
    runs = [subprocess.check_output(command).split() for _ in range(1 if QUICK else 9)]
    pandas, package, first_fit = np.array(runs, dtype=float).min(axis=0)
    print(
        f"On top of the time to import pandas: import rcpca {package / pandas:.1%}, and a first "
        f"fit with all that it loads {first_fit / pandas:.0%}"
    )


if __name__ == "__main__":
    run_parts(fits, small, peers, growth, resampling, importing)
