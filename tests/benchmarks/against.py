"""This checkout's times over another's, in one run: python -m tests.benchmarks.against FOLDER

Each runs in a process of its own, and the two take turns at each piece of work, so that they meet
the same state of the machine. The times are medians of CPU time, and the ratio is the median over
the turns. Name some of the SHAPES after the folder to time only those.
"""

import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve()
QUICK = "--quick" in sys.argv
SECONDS_EACH, LEAST_TURNS = (0, 1) if QUICK else (2, 9)

SHAPES = ("small", "wide", "tall", "square", "many", "tumours")
MODELS = {
    "cpca": "super ~ .",
    "hpca": "super ~ . | method=hpca",
    "Mode B": "super ~ B(.) | tau_super=0, deflation=global",
    "m=1": "super ~ . | m=1",
    "paper": "super ~ . | method=hpca, algorithm=paper",
    "scheme": "super ~ . | scheme=centroid",
}


def work():
    """Yield each piece of work, with its name."""
    from workloads import OPTIONS, SIGNATURE, make, tumours

    import rcpca

    shapes = [shape for shape in SHAPES if shape in sys.argv] or SHAPES
    if "tumours" in shapes:
        data = tumours()
        result = rcpca.fit(SIGNATURE, data, keep=2 if QUICK else 10)
        yield "stability, tumours", partial(rcpca.stability, result, 2 if QUICK else 100)
    for shape in (shape for shape in shapes if shape != "tumours"):
        blocks = make(shape)
        for name, spec in MODELS.items():
            if (shape, name) != ("wide", "Mode B"):
                yield f"{name}, {shape}", partial(rcpca.fit, spec, blocks, **OPTIONS)
        result = rcpca.fit(MODELS["hpca"], blocks, **OPTIONS)
        yield f"transform, {shape}", partial(result.transform, blocks)
        if shape in ("small", "wide"):
            yield f"bootstrap, {shape}", partial(rcpca.bootstrap, result, 10)
            yield f"diagnose, {shape}", partial(rcpca.diagnose, result, blocks)
            yield (
                f"tune, {shape}",
                partial(rcpca.tune, "super ~ .", blocks, tau=[0.5, 1], **OPTIONS),
            )
            yield f"permutation_test, {shape}", partial(rcpca.permutation_test, result, 25)


def serve():
    """Name each piece of work, and time it once for every line of input up to an empty one."""
    warnings.simplefilter("ignore")
    for name, function in work():
        function()
        print(name, flush=True)
        while input():
            start = time.process_time()
            function()
            print(time.process_time() - start, flush=True)


def worker(folder):
    command = [sys.executable, str(HERE), "--serve", *sys.argv[2:]]
    # One thread each, or the idle one's threads would spin while the other works.
    environment = os.environ | {
        "PYTHONPATH": str(Path(folder).resolve()),
        "OPENBLAS_NUM_THREADS": "1",
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment, **pipes)


def ask(process, line):
    print(line, file=process.stdin, flush=True)


def compare(there, here):
    from tests.benchmarks.workloads import row

    row("Work", "There, ms", "Here, ms", "Ratio")
    for name, _ in zip(there.stdout, here.stdout, strict=True):
        turns = []
        while len(turns) < LEAST_TURNS or np.sum(turns) < SECONDS_EACH:
            turns.append([])
            for process in (there, here):
                ask(process, "again")
                turns[-1].append(float(process.stdout.readline()))
        ratio = np.median([ours / theirs for theirs, ours in turns])
        row(name.strip(), *(f"{1000 * t:.1f}" for t in np.median(turns, axis=0)), f"{ratio:.2f}")
        ask(there, "")
        ask(here, "")


if __name__ == "__main__" and "--serve" in sys.argv:
    serve()
elif __name__ == "__main__":
    with worker(sys.argv[1]) as there, worker(HERE.parents[2]) as here:
        compare(there, here)
