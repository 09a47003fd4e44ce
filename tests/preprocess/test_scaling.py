"""Centring and scaling. tests/laws.py covers the other values of `scale`."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_scores
from tests.preprocess.test_transforms import simulate_counts

pytestmark = pytest.mark.filterwarnings("ignore:Row .* accounts for")


@pytest.mark.parametrize("options", ["", ", groups=site"])
def test_pareto_divides_by_the_root_of_the_standard_deviation(options):
    data = simulate_counts()
    site = pd.Series(np.arange(30) % 2 if options else 0, data["X"].index)
    centred = {b: x - x.groupby(site).transform("mean") for b, x in data.items()}
    by_hand = centred | {"X": centred["X"] / centred["X"].std(ddof=0) ** 0.5}
    result = rcpca.fit(f"super ~ A(X, scale=pareto) + Y | ncomp=2{options}", data | {"site": site})
    assert_same_scores(result, rcpca.fit("super ~ . | ncomp=2", by_hand))
    assert_mentions(result.summary(), "'X' Pareto scaled")
