"""Simulated data that the tests of several resampling functions use."""

import numpy as np
import pandas as pd

from tests.benchmarks import supervised
from tests.benchmarks.designs import Design
from tests.benchmarks.hard_data import Setting

CLASSES = "three unequal classes"


def make_supervised_data(seed=0, response="a number", signal=1.5, setting=None):
    """Predictor blocks X1, X2, ... and a response y, which is a number or CLASSES."""
    data = supervised.problem(seed, setting or Setting(sizes=(20, 12)), response, signal)
    return {name: pd.DataFrame(x) for name, x in data.items()}


def make_repeated_measures(n_shared=0, widths=(10, 10)):
    """Twenty subjects of three rows, whose classes have nothing to do with the blocks."""
    data = Design(sizes=(3,) * 20, alike=0.8, widths=widths).data(
        np.random.default_rng(0), n_shared
    )
    return data | {"y": pd.Series(pd.Categorical(data["who"] % 2))}


def make_paired_data(subjects=12):
    """A treatment that is small beside the differences between subjects."""
    rng = np.random.default_rng(1)
    who = np.arange(subjects).repeat(2)
    after = np.tile([0, 1], subjects)
    noise = [5 * rng.normal(size=(subjects, 6))[who] + rng.normal(size=(len(who), 6)) for _ in "AB"]
    data = {b: pd.DataFrame(x + 1.5 * after[:, None]) for b, x in zip("AB", noise, strict=True)}
    return data | {"who": pd.Series(who), "y": pd.Series(np.array(["before", "after"])[after])}
