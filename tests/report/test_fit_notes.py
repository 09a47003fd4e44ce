"""The notes of a fit's summary: each appears where it applies, and nowhere else."""

import numpy as np
import pytest

import rcpca
from tests.helpers import assert_mentions


def get_notes(spec, data, **options):
    return " ".join(rcpca.fit(spec, data, **options).summary().notes)


def test_an_ordinary_fit_has_no_notes(wine):
    assert get_notes("super ~ . | m=4, tau_super=0, scale=true, block_scale=inertia", wine) == ""


@pytest.mark.parametrize(
    "spec",
    [
        "super ~ A(rest) + A(shaken) + B(visual) | tau_super=0",
        "super ~ A(rest) + B(visual) | tau_super=0, scale=true",
        "super ~ A(rest) + B(visual) | tau_super=0, scale=pareto",
        "super ~ A(rest) + B(visual) | tau_super=0, block_scale=inertia",
        "super ~ A(rest, scale=true) + visual",
        "super ~ log(rest) + visual",
        "super ~ log(rest) + B(visual) | tau_super=0",
        "super ~ K(rest) + visual",
        "super ~ K(rest, kernel=linear) + visual",
        "super ~ .",
        "super ~ . | scale=pareto",
        "super ~ . | tau=0.5",
        "taste ~ A(rest) + B(visual)",
        "B(taste) ~ rest + visual",
        "A(rest) ~~ B(visual)",
        "A(rest) ~~ B(visual) + taste; visual ~~ taste",
    ],
)
def test_units_are_noted_exactly_where_they_change_the_contributions(wine, spec):
    result = rcpca.fit(spec, wine)
    rescaled = rcpca.fit(spec, {name: 10 * block for name, block in wine.items()})
    changes = not np.allclose(result.contributions, rescaled.contributions, atol=1e-6)
    assert ("depend on the units" in " ".join(result.summary().notes)) == changes


@pytest.mark.parametrize(
    ("spec", "advice"),
    [
        ("super ~ a + b", "use scale=true"),
        ("super ~ a + b | scale=false", None),
        ("super ~ A(a, scale=false) + A(b, scale=false)", None),
        ("super ~ savgol(a, window=5) + msc(b)", None),
        ("y ~ a + b | scale=false", "The variances in 'y' differ"),
        ("A(y, scale=true) ~ a + b | scale=false", None),
    ],
)
@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
def test_scaling_is_advised_only_where_the_spec_has_not_decided(spec, advice):
    rng = np.random.default_rng(0)
    amounts = rng.uniform(1, 2, size=(40, 2))
    peaks = np.exp(-(((np.arange(30) - np.array([[8], [20]])) / 2) ** 2))
    data = {name: amounts @ peaks + 0.001 * rng.normal(size=(40, 30)) for name in "ab"}
    notes = get_notes(spec, data | {"y": amounts * [1, 100]})
    assert advice in notes if advice else "scale=true" not in notes


def test_a_component_that_is_one_blocks_own_factor():
    rng = np.random.default_rng(3)
    shared, own = rng.normal(size=(2, 100, 1))
    data = {name: shared + 1.3 * rng.normal(size=(100, 8)) for name in "abc"}
    data["alone"] = own + 0.3 * rng.normal(size=(100, 8))
    spec = "super ~ . | tau_super=0, scale=true, block_scale=inertia"
    comparison = rcpca.compare(spec, data, m=[1, 4])
    for label, is_own in [("m=1", False), ("m=4", True)]:
        result = comparison.results[label]
        correlation = np.corrcoef(result.scores["super"]["comp1"], own[:, 0])[0, 1]
        assert (abs(correlation) > 0.9) == is_own
        assert ("own factor of 'alone'" in " ".join(result.summary().notes)) == is_own
        assert (f"{label} finds no consensus" in str(comparison)) == is_own


@pytest.mark.parametrize("method", ["cpca", "hpca", "mfa", "mcoa"])
@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
def test_the_bundled_data_has_a_consensus(wine, nutrimouse, chickenk, method):
    for data in (wine, nutrimouse, chickenk):
        assert "no consensus" not in get_notes("super ~ .", data, method=method, scale=True)


@pytest.mark.parametrize(
    ("spec", "row"),
    [(". | method=table3.3", "row 1"), ("B(.) | method=mixed", "row 2")],
)
def test_the_mixed_criterion_with_one_mode(wine, spec, row):
    result = rcpca.fit(f"super ~ {spec}", wine)
    assert_mentions(result.summary(), "Method: Mixed correlation", f"{row} of Table 3")
    assert_mentions(rcpca.compare([result]), f"{row} of Table 3")
    assert "Table 3" not in get_notes("super ~ A(rest) + B(taste) | method=mixed", wine)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_response_with_a_negative_weight(wine, sign):
    y = sign * wine.metadata["Overall.quality"]
    result = rcpca.fit("y ~ taste", {"y": y, "taste": wine["taste"]})
    is_reversed = result.scores["super"]["comp1"].corr(y) < 0
    assert is_reversed == (sign < 0)
    assert ("'y' has the weight -1 in comp1" in " ".join(result.summary().notes)) == is_reversed
