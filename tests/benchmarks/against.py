"""This checkout's times over another's, in one run: python -m tests.benchmarks.against FOLDER

The two take turns in processes of their own, and each time is the best of all its turns.
"""

import json
import os
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

HERE = Path(__file__).resolve()
TURNS = 1 if "--quick" in sys.argv else 4

MODELS = {
    "cpca": "super ~ .",
    "hpca": "super ~ . | method=hpca",
    "Mode B": "super ~ B(.) | tau_super=0, deflation=global",
    "m=1": "super ~ . | m=1",
    "paper": "super ~ . | method=hpca, algorithm=paper",
    "scheme": "super ~ . | scheme=centroid",
}


def work():
    """Yield the name of each piece of work, the work, and how often to repeat it."""
    from workloads import OPTIONS, make

    import rcpca

    for shape in ("small", "wide", "tall", "square", "many"):
        blocks = make(shape)
        for name, spec in MODELS.items():
            if (shape, name) != ("wide", "Mode B"):
                repeats = {"small": 30, "tall": 1, "square": 2}.get(shape, 3)
                yield f"{name}, {shape}", partial(rcpca.fit, spec, blocks, **OPTIONS), repeats
        result = rcpca.fit(MODELS["hpca"], blocks, **OPTIONS)
        yield f"transform, {shape}", partial(result.transform, blocks), 3
        if shape in ("small", "wide"):
            yield (
                f"bootstrap, {shape}",
                partial(rcpca.bootstrap, result, 8 if shape == "wide" else 40),
                2,
            )
            yield f"diagnose, {shape}", partial(rcpca.diagnose, result, blocks), 2
            tuning = partial(rcpca.tune, "super ~ .", blocks, tau=[0.5, 1], **OPTIONS)
            yield f"tune, {shape}", tuning, 2
            yield f"permutation_test, {shape}", partial(rcpca.permutation_test, result, 25), 1


def times_in(folder):
    command = [sys.executable, str(HERE), "--measure", *sys.argv[2:]]
    environment = os.environ | {"PYTHONPATH": str(Path(folder).resolve())}
    return json.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__" and "--measure" in sys.argv:
    from workloads import seconds

    warnings.simplefilter("ignore")
    print(json.dumps({name: seconds(function, repeats) for name, function, repeats in work()}))
elif __name__ == "__main__":
    from tests.benchmarks.workloads import row

    turns = [(times_in(sys.argv[1]), times_in(HERE.parents[2])) for _ in range(TURNS)]
    row("Work", "There, ms", "Here, ms", "Ratio")
    for name in turns[0][0]:
        there, here = (min(turn[k][name] for turn in turns) for k in (0, 1))
        row(name, f"{1000 * there:.1f}", f"{1000 * here:.1f}", f"{here / there:.2f}")
