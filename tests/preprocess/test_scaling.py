"""Centring and scaling. tests/laws.py covers the other values of `scale`."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate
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


@pytest.fixture
def data():
    return simulate(24, (4, 3))


def add_column(data, values):
    return data | {"X2": data["X2"].assign(extra=values)}


NOISE = np.random.default_rng(0).normal(size=24)
CONSTANTS = [
    *(0, 5, "same"),
    np.tile([0.1, 0.3 - 0.2, 1.1 - 1], 8),
    (NOISE + 0.1) - NOISE - 0.1,
    (1000 * NOISE + 0.1) - 1000 * NOISE,
    np.tile(np.float32([1, 0.99999994]), 12),
]


@pytest.mark.parametrize("values", CONSTANTS)
@pytest.mark.parametrize(
    "options",
    [
        "scale=true, block_scale=inertia",
        "tau=0, deflation=global",
        "tau=auto, tau_super=ledoit_wolf",
    ],
)
def test_a_constant_column_changes_nothing(data, values, options):
    spec = f"super ~ . | ncomp=2, {options}"
    with pytest.warns(rcpca.DataWarning, match="'extra"):
        result = rcpca.fit(spec, add_column(data, values))
    assert_same_scores(result, rcpca.fit(spec, data))
    assert result.weights["X2"].iloc[-1].tolist() == [0, 0]
    assert result.weights["super"].iloc[-1].tolist() == [0, 0]
    assert_mentions(result.summary(), "Constant columns")
    assert_same_scores(result.transform(add_column(data, values)), result)


def test_a_block_of_constants_is_rejected(data):
    assert_mentions(refusal(data | {"X2": data["X2"] * 0 + 0.1}), "'X2'", "only constant")


def test_a_large_mean_causes_no_cancellation():
    shifted = {b: x + 1e9 for b, x in simulate(5000).items()}
    exact = {b: x - 1e9 for b, x in shifted.items()}
    results = [rcpca.fit("super ~ . | scale=true, ncomp=2", d) for d in (shifted, exact)]
    assert_same_scores(*results, 1e-12)
    assert_same_scores(results[0].transform(shifted), results[1], 1e-12)


def map_blocks(data, change):
    return {name: change(x) for name, x in data.items()}


def test_each_term_has_its_own_scaling():
    data = simulate()
    spec = (
        "super ~ A(X1, scale=false) + (X2, block_scale=none) + X3 | scale=true, block_scale=inertia"
    )
    by_hand = map_blocks(data, lambda x: x / x.std(ddof=0)) | {"X1": data["X1"]}
    for name in ("X1", "X3"):
        by_hand[name] = by_hand[name] / by_hand[name].var(ddof=0).sum() ** 0.5
    assert_same_scores(rcpca.fit(spec, data), rcpca.fit("super ~ .", by_hand))
