"""rcpca.compare."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions


def test_specs_names_and_results_side_by_side(wine):
    backwards = {b: x.iloc[::-1] for b, x in wine.items()}
    fitted = rcpca.fit("super ~ rest + taste | m=1", backwards)
    comparison = rcpca.compare(["super ~ . | method=hpca", "gcca", fitted, "cca"], wine)
    hpca = rcpca.fit("super ~ . | method=hpca", wine)
    assert list(comparison.table.index) == ["hpca", "gcca", "model 3"]
    assert comparison.table.loc["hpca", "criterion"] == hpca.criterion["comp1"]
    assert comparison.contributions.loc["hpca"].tolist() == hpca.contributions["comp1"].tolist()
    assert np.isnan(comparison.contributions.loc["model 3", "visual"])
    expected = hpca.scores["super"]["comp1"].corr(fitted.scores["super"]["comp1"])
    assert comparison.correlations.loc["hpca", "model 3"] == pytest.approx(expected)
    assert_mentions(
        comparison, f"{expected:.3f}", "model 3 is super ~ A(rest)", "cca does not apply"
    )


def test_labels_options_and_a_later_component(wine):
    comparison = rcpca.compare({"one": "cpca", "two": "hpca"}, wine, component=2, scale=True)
    expected = rcpca.fit("super ~ . | method=hpca, ncomp=2, scale=true", wine).criterion["comp2"]
    assert comparison.table.loc["two", "criterion"] == expected


def test_what_compare_refuses(wine):
    all_rows = rcpca.fit("super ~ .", wine)
    fewer_rows = rcpca.fit("super ~ .", {b: x.iloc[1:] for b, x in wine.items()})
    for arguments, message in [
        ((["hpca"],), "Pass the data"),
        (([all_rows, fewer_rows],), "different rows"),
        (([],), "nothing to compare"),
        (("hpca", wine), "list of specs"),
        ((["cca"], wine), "takes 2 blocks"),
    ]:
        with pytest.raises(rcpca.RcpcaError, match=message):
            rcpca.compare(*arguments)


@pytest.mark.parametrize(
    ("option", "values", "labels"),
    [
        ("m", [1, 2.5, 4], ["m=1", "m=2.5", "m=4"]),
        ("m", range(1, 3), ["m=1", "m=2"]),
        ("m", (2, 2), ["m=2", "m=2 (2)"]),
        ("tau", np.linspace(0, 1, 11)[2:4], ["tau=0.2", "tau=0.3"]),
        ("tau_super", [0, "auto"], ["tau_super=0", "tau_super=auto"]),
    ],
)
def test_one_spec_along_an_option(wine, option, values, labels):
    comparison = rcpca.compare("super ~ . | m=3", wine, scale=True, **{option: values})
    assert list(comparison.table.index) == labels
    for label, value in zip(labels, values, strict=True):
        expected = rcpca.fit("super ~ . | m=3, scale=true", wine, **{option: value})
        np.testing.assert_allclose(
            comparison.contributions.loc[label], expected.contributions["comp1"]
        )


def test_the_continuum_names_the_methods_that_it_passes(wine):
    comparison = rcpca.compare(rcpca.parse("super ~ . | tau_super=0"), wine, m=[3, 4])
    assert_mentions(comparison, "Spec: super ~ . | tau_super=0", "m=4 gives Hierarchical PCA")
    assert "m=3 gives Hierarchical" not in str(comparison)


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ("super ~ .", {"m": [1, 2], "tau": [0, 1]}, "one option at a time"),
        (["cpca", "gcca"], {"m": [1, 2]}, "one spec"),
        ("super ~ .", {"m": []}, "empty"),
        ("super ~ .", {"m": [0.5, 2]}, "m must be"),
        ("super ~ A(.)", {"tau": [0, 1]}, "without a mode"),
    ],
)
def test_what_the_continuum_refuses(wine, spec, options, message):
    with pytest.raises(rcpca.SpecError, match=message):
        rcpca.compare(spec, wine, **options)


def test_correlations_use_the_row_weights(wine):
    counts = np.arange(21) % 4 + 1
    data = {**wine, "w": pd.Series(counts, wine["rest"].index)}
    repeated = {b: np.repeat(x.to_numpy(), counts, axis=0) for b, x in wine.items()}
    comparison = rcpca.compare(["cpca", "gcca"], data, row_weights="w")
    scores = [
        rcpca.fit("super ~ .", repeated, method=name).scores["super"]["comp1"]
        for name in ("cpca", "gcca")
    ]
    np.testing.assert_allclose(comparison.correlations, np.corrcoef(scores))
    assert "differently" not in str(comparison)
    unweighted = rcpca.fit("super ~ .", wine)
    assert_mentions(rcpca.compare([comparison.results["gcca"], unweighted]), "the weights of gcca")
