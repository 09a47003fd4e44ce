"""Models with a response against ikpls, in one run: python -m tests.benchmarks.response

Name some of the parts (fit, summary, tune, validate, memory, features) or shapes (large, tall,
square, wide, and for memory a hundred narrow blocks: many) to run only those. With --cpu the times
are CPU times, for a busy machine and one BLAS thread. With --once each call is timed once. ikpls is
timed with its faster NumPy algorithm.
"""

import importlib.util
import sys
import time
import warnings
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

import rcpca
from tests.benchmarks.peers import ikpls_cross_validation, ikpls_fit
from tests.benchmarks.workloads import QUICK, make, peak, row, run_parts

SPEC = "y ~ . | scale=true"
NCOMP = 3
MAX_NCOMP = 3 if QUICK else 10
SHAPES = ("large", "tall", "square", "wide")
RESPONSES = ("number", "classes")
CLOCK = time.process_time if "--cpu" in sys.argv else time.perf_counter
MIN_TURNS, MIN_SECONDS = (1, 0) if QUICK or "--once" in sys.argv else (3, 2)


@dataclass(frozen=True)
class Problem:
    """The same data as rcpca takes it (`data`) and as ikpls does (`x` and `y`)."""

    data: dict
    x: np.ndarray
    y: np.ndarray

    @property
    def label(self):
        return "{:,} x {:,}".format(*self.x.shape)

    @property
    def algorithms(self):
        """The algorithms of ikpls to try. X'X of wide data would take gigabytes."""
        return (1, 2) if self.x.shape[1] <= len(self.x) else (1,)


@cache
def make_predictors(shape):
    blocks = make(shape)
    return blocks, np.hstack(list(blocks.values()))


def make_problem(shape, response):
    """A noisy function of the first variables of each block, or its four quartile classes."""
    blocks, x = make_predictors(shape)
    signal = sum(block[:, :10].sum(axis=1) for block in blocks.values())
    number = signal / signal.std() + 0.5 * np.random.default_rng(1).normal(size=len(x))
    if response == "number":
        return Problem({"y": pd.Series(number), **blocks}, x, number)
    classes = pd.Series(pd.qcut(number, 4, list("abcd")))
    return Problem({"y": classes, **blocks}, x, pd.get_dummies(classes).to_numpy(float))


def select_shapes(*shapes):
    named = [shape for shape in (*SHAPES, "many") if shape in sys.argv]
    return [shape for shape in shapes if shape in named or not named]


def measure(function):
    start = CLOCK()
    function()
    return CLOCK() - start


def compare(problem, response, ours, peer, ncomp):
    """Print the best times of rcpca and ikpls, which take turns, and their ratio."""
    theirs = [partial(peer, problem.x, problem.y, ncomp, each) for each in problem.algorithms]
    turns = []
    while len(turns) < MIN_TURNS or np.sum(turns) < MIN_SECONDS:
        turns.append([measure(function) for function in (ours, *theirs)])
    our_time, *their_times = np.min(turns, axis=0)
    their_time = min(their_times)
    row(
        problem.label,
        response,
        f"{our_time:.3f} s",
        f"{their_time:.3f} s",
        f"{our_time / their_time:.1f}",
    )


def fit_coefficients(data):
    return rcpca.fit(SPEC, data, ncomp=NCOMP).coefficients


def fit_and_summarize(data):
    return str(rcpca.fit(SPEC, data, ncomp=NCOMP).summary())


def prediction_difference(problem, ncomp=NCOMP):
    """The largest difference from ikpls' predictions of a number, in its standard deviations."""
    ours = rcpca.fit(SPEC, problem.data, ncomp=ncomp).predict(problem.data).to_numpy()
    theirs = ikpls_fit(problem.x, problem.y, ncomp, 1).predict(problem.x, ncomp)
    return np.abs(ours - theirs).max() / problem.y.std()


def fit():
    row("A fit with its coefficients", "Response", "rcpca", "ikpls", "Ratio")
    for shape in select_shapes(*SHAPES):
        assert prediction_difference(make_problem(shape, "number")) < 1e-8, shape
        for response in RESPONSES:
            problem = make_problem(shape, response)
            compare(problem, response, partial(fit_coefficients, problem.data), ikpls_fit, NCOMP)


def summary():
    row("A fit and its first summary", "Response", "rcpca", "ikpls' fit", "Ratio")
    for shape in select_shapes("large", "tall"):
        problem = make_problem(shape, "classes")
        compare(problem, "classes", partial(fit_and_summarize, problem.data), ikpls_fit, NCOMP)


def tune():
    row(f"`tune`, 1 to {MAX_NCOMP} components", "Response", "rcpca", "ikpls' folds", "Ratio")
    for shape in select_shapes("tall", "square"):
        problem = make_problem(shape, "number")
        ours = partial(rcpca.tune, SPEC, problem.data, ncomp=list(range(1, MAX_NCOMP + 1)))
        compare(problem, "number", ours, ikpls_cross_validation, MAX_NCOMP)


def validate():
    row("`validate`", "Response", "rcpca", "ikpls' folds", "Ratio")
    for shape in select_shapes("tall"):
        problem = make_problem(shape, "classes")
        ours = partial(rcpca.validate, SPEC, problem.data, ncomp=NCOMP)
        compare(problem, "classes", ours, ikpls_cross_validation, MAX_NCOMP)


def iter_features(problem):
    """Yield the name, the spec and the data of a fit with each further feature."""
    positions = np.arange(len(problem.x))
    with_constant = problem.data["X1"].copy()
    with_constant[:, 0] = 1
    frames = {name: pd.DataFrame(table).copy() for name, table in problem.data.items()}
    for name, spec, tables in [
        ("DataFrames", "y ~ .", frames),
        ("a constant column", "y ~ .", {"X1": with_constant}),
        ("sparse blocks", "y ~ S(., keep=3)", {}),
        ("block scaling", "y ~ . | block_scale=inertia", {}),
        ("groups", "y ~ . | groups=site", {"site": pd.Series(positions % 3).astype(str)}),
        ("row weights", "y ~ . | row_weights=w", {"w": pd.Series(1.0 + positions % 3)}),
        ("a covariate", "y ~ . | adjust=age", {"age": pd.Series(np.sin(positions))}),
    ]:
        yield name, spec, problem.data | tables


def memory():
    def report(problem, label, function):
        used = peak(function)
        row(problem.label, label, f"{used / (problem.x.nbytes + problem.y.nbytes):.2f}")

    row("A fit", "With", "Peak memory over the input")
    for shape in select_shapes(*SHAPES, "many"):
        for response in RESPONSES:
            problem = make_problem(shape, response)
            report(problem, f"{response}, coefficients", partial(fit_coefficients, problem.data))
        for name, spec, data in iter_features(problem):
            report(problem, name, partial(rcpca.fit, spec, data, ncomp=NCOMP, scale=True))


def features():
    row("A fit to classes", "With", "rcpca", "ikpls' plain fit", "Ratio")
    for shape in select_shapes(*SHAPES):
        problem = make_problem(shape, "classes")
        for name, spec, data in iter_features(problem):
            ours = partial(rcpca.fit, spec, data, ncomp=NCOMP, scale=True)
            compare(problem, name, ours, ikpls_fit, NCOMP)


if __name__ == "__main__":
    if importlib.util.find_spec("ikpls") is None:
        print('ikpls is not installed: pip install ".[benchmark]"')
    else:
        warnings.filterwarnings("ignore", "Constant columns")
        run_parts(fit, summary, tune, validate, memory, features)
