"""How much longer does each table and function take when one size grows tenfold?

python -m tests.benchmarks.growth
"""

import gc
import tempfile
import time
import warnings
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import rcpca
from tests.benchmarks.workloads import QUICK, row, run_parts

TABLES = [name for name, each in vars(rcpca.Result).items() if isinstance(each, cached_property)]

# A call that is shorter than this even at the larger size has no ratio worth reading.
SECONDS = 0.02


class Study(NamedTuple):
    spec: str = "super ~ ."
    rows: int = 200
    blocks: int = 4
    width: int = 10
    ncomp: int = 2
    groups: int = 0
    levels: int = 0
    has_missing: bool = False

    def data(self):
        rng = np.random.default_rng(0)
        numbers = np.arange(self.rows)
        factors = rng.normal(size=(self.rows, 2))
        labels = [f"row{i}" for i in numbers]
        data = {}
        for b in range(self.blocks):
            x = factors @ rng.normal(size=(2, self.width))
            x += rng.normal(size=x.shape)
            if self.has_missing:
                x[rng.random(self.rows) < 0.05] = np.nan
            data[f"X{b}"] = pd.DataFrame(x, labels).add_prefix("v")
        if self.groups:
            data["batch"] = pd.Series(numbers % self.groups, labels)
        if self.levels:
            data["Y"] = pd.Series(numbers % self.levels, labels).astype(str).radd("level")
        return data

    @property
    def options(self):
        options = {"ncomp": self.ncomp, "scale": True}
        if self.groups:
            options["groups"] = "batch"
        if self.has_missing:
            options["na"] = "impute"
        return options


# The size that grows, and the study before it does.
CASES = {
    "Blocks": ("blocks", Study(blocks=20, width=5)),
    "Blocks, with missing values": ("blocks", Study(blocks=10, width=5, has_missing=True)),
    "Blocks, with a response": ("blocks", Study("Y ~ .", blocks=20, width=5, levels=3)),
    "Variables": ("width", Study(rows=60, width=200)),
    "Rows": ("rows", Study(rows=1000)),
    "Groups and rows": ("groups", Study(rows=2000, blocks=2, width=2, groups=500)),
    "Levels": ("levels", Study("Y ~ .", rows=1000, levels=20)),
    "Components": ("ncomp", Study(width=40, ncomp=3)),
}


def calls(study, folder):
    """Yield the name of each thing that can be asked of a fit, and a function that does it."""
    data = study.data()
    fit = partial(rcpca.fit, study.spec, data, **study.options)
    result = fit()
    file = folder / "fit.rcpca"
    yield "fit", fit
    yield "summary", result.summary
    yield "save", partial(rcpca.save, fit(), file)
    yield "load", partial(rcpca.load, file)
    for name in TABLES:
        yield name, partial(whole_table, result, name)
    yield "transform", lambda: dict(result.transform(data))
    yield "predict", partial(result.predict, data, result.model.blocks[0])
    yield "export", partial(rcpca.export, result, folder / "fit.xlsx")
    yield "compare", partial(rcpca.compare, {"one": result, "other": result})
    yield "bootstrap", lambda: rcpca.bootstrap(result, 3).summary()
    yield "permutation_test", lambda: rcpca.permutation_test(result, 3).summary()
    yield "tune", partial(rcpca.tune, study.spec, data, tau=[0.5, 1], cv=2, **study.options)
    yield "diagnose", lambda: rcpca.diagnose(result, data).summary()
    yield "describe", lambda: rcpca.describe(result, data.get("Y", data["X0"])).summary()
    sparse = rcpca.fit(study.spec.replace(".", "S(., keep=3)"), data, **study.options)
    yield "stability", lambda: rcpca.stability(sparse, 2).summary()


def whole_table(result, name):
    table = getattr(result, name)
    return dict(table) if isinstance(table, dict) else table


def seconds(study):
    """Return the processor's time for each call that this study allows."""
    times = {}
    gc.collect()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", rcpca.RcpcaWarning)
        for name, call in calls(study, Path(folder)):
            start = time.process_time()
            try:
                call()
            except rcpca.SpecError:  # such as the tables by group, in a fit without groups
                continue
            times[name] = time.process_time() - start
    return times


def tenfold(size, study):
    larger = study._replace(**{size: 10 * getattr(study, size)})
    return larger._replace(rows=10 * study.rows) if size == "groups" else larger


def growth():
    gc.disable()  # its pauses would fall on any call
    seconds(Study())  # so that no ratio holds the time of an import
    row("Ten times the", "Calls timed", "Median ratio", "Above 15")
    cases = {"Blocks": ("blocks", Study(rows=30, blocks=2, width=2))} if QUICK else CASES
    for name, (size, study) in cases.items():
        small = seconds(study)
        large = seconds(tenfold(size, study))
        timed = [call for call in large if QUICK or large[call] > SECONDS]
        ratios = {call: large[call] / max(small[call], 1e-4) for call in timed}
        steep = [f"`{call}` {ratio:.0f}" for call, ratio in ratios.items() if ratio > 15]
        row(name, str(len(ratios)), f"{np.median(list(ratios.values())):.0f}", ", ".join(steep))


if __name__ == "__main__":
    run_parts(growth)
