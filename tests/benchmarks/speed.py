"""Fits against the floor and the peers, growth, and resampling: python -m tests.benchmarks.speed"""

import importlib.util
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np

import rcpca
from tests.benchmarks.peers import PEERS
from tests.benchmarks.workloads import OPTIONS, QUICK, floor, make, row, run_parts, seconds

SPECS = ["super ~ .", "super ~ . | method=hpca", "super ~ . | method=gcca"]
LARGE = ["wide", "tall", "square", "many"]


def fit(spec, blocks):
    result = rcpca.fit(spec, blocks, **OPTIONS)
    assert result.stationary_residuals.to_numpy().max() <= 1e-10
    return result


def fits():
    row("Workload", "Floor", *(spec.replace("|", r"\|") for spec in SPECS), "Summary")
    for name in LARGE:
        blocks = make(name)
        unit, specs = floor(blocks), SPECS[: 2 if name == "wide" else 3]
        times = [seconds(partial(rcpca.fit, spec, blocks, **OPTIONS)) for spec in specs]
        unit = min(unit, floor(blocks))
        results = [fit(spec, blocks) for spec in specs]
        summary = seconds(lambda: str(results[0].summary())) / times[0]  # noqa: B023
        cells = [f"{time / unit:.1f}" for time in times] + ["refused"] * (name == "wide")
        row(name, f"{unit:.3f} s", *cells, f"{summary:.2f} fits")
    times = [seconds(partial(rcpca.fit, spec, make("small"), **OPTIONS), 200) for spec in SPECS]
    row("small", "", *(f"{1000 * time:.1f} ms" for time in times), "")


def peers():
    row("Workload", "Peer", "Peer's time", "rcpca's time", "Ratio", "1 - correlation of comp1")
    for peer, (_, method) in PEERS.items():
        if importlib.util.find_spec(peer) is None:
            print(f'{peer} is not installed: pip install ".[benchmark]"')
            continue
        for name in LARGE[method == "gcca" :]:  # Mode B means nothing on the wide blocks
            with tempfile.NamedTemporaryFile(suffix=".npz") as file:
                command = [sys.executable, "-m", "tests.benchmarks.peers", peer, name, file.name]
                done = subprocess.run(command + sys.argv[1:], capture_output=True, text=True)
                found = None if done.returncode else dict(np.load(file.name))
            ours = partial(rcpca.fit, f"super ~ . | method={method}, ncomp=3", make(name))
            time = seconds(lambda: ours().scores, 5)  # noqa: B023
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


def peak(fitting):
    tracemalloc.start()
    assert fitting().scores
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def growth():
    row("Workload", "Peak over the input", "Ten times the data: time", "Memory")
    for name, side in (("wide", "columns"), ("tall", "rows")):
        measured = []
        for times in (1, 10):
            blocks = make(name, **{side: times})
            work = partial(rcpca.fit, SPECS[1], blocks, **OPTIONS)
            size = sum(block.nbytes for block in blocks.values())
            measured.append((seconds(work, 5), peak(work), size))
        (time, memory, size), (long, large, _) = measured
        row(name, f"{memory / size:.2f}", f"{long / time:.1f}", f"{large / memory:.1f}")


def resampling():
    def each(function, result, n):
        n = 4 if QUICK else n
        return seconds(lambda: function(result, n), 3) / n

    wide, small = make("wide"), make("small")
    unit = floor(wide)
    row("Model", "Permutation of wide", "Draw of wide", "Draw of small")
    for method, ncomp in (("cpca", 1), ("cpca", 2), ("hpca", 1), ("hpca", 2)):
        options = OPTIONS | {"method": method, "ncomp": ncomp}
        results = [rcpca.fit("super ~ .", blocks, **options) for blocks in (wide, small)]
        row(
            f"{method}, ncomp={ncomp}",
            f"{each(rcpca.permutation_test, results[0], 400) / unit:.2f}",
            f"{each(rcpca.bootstrap, results[0], 40) / unit:.1f}",
            f"{1000 * each(rcpca.bootstrap, results[1], 300):.1f} ms",
        )


def importing():
    program = (
        "import pandas, scipy.linalg, time; t = time.perf_counter(); import rcpca; "
        "print(time.perf_counter() - t)"
    )
    runs = (
        subprocess.check_output([sys.executable, "-c", program]) for _ in range(1 if QUICK else 5)
    )
    print(f"import rcpca, after pandas and scipy.linalg: {min(map(float, runs)):.2f} s")


if __name__ == "__main__":
    run_parts(fits, peers, growth, resampling, importing)
