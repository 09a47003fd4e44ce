"""A scikit-learn estimator with repeated measures."""

import numpy as np
import pandas as pd
import pytest

from rcpca.sklearn import RCPCAClassifier
from tests.helpers import allow_dominant_rows

pytestmark = [allow_dominant_rows, pytest.mark.filterwarnings("ignore:The intervals of the weig")]


def make_paired_data(subjects=12):
    """A treatment that is small beside the differences between subjects."""
    rng = np.random.default_rng(1)
    who = np.arange(subjects).repeat(2)
    after = np.tile([0, 1], subjects)
    noise = [5 * rng.normal(size=(subjects, 6))[who] + rng.normal(size=(len(who), 6)) for _ in "AB"]
    data = {b: pd.DataFrame(x + 1.5 * after[:, None]) for b, x in zip("AB", noise, strict=True)}
    return data | {"who": pd.Series(who), "y": pd.Series(np.array(["before", "after"])[after])}


def test_an_estimator_takes_its_subjects_from_a_column():
    data = make_paired_data()
    x = data["A"].add_prefix("a").assign(who=data["who"])
    estimator = RCPCAClassifier("y ~ (X1 = * - who)", subject="who", groups="who")
    assert estimator.fit(x[:16], data["y"][:16]).score(x[16:], data["y"][16:]) == 1
