"""Warnings of unmatched labels, dropped rows and zeros that mean missing."""

import re

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.benchmarks.missing import RECIPE, simulate_intensities
from tests.helpers import assert_mentions, refusal, simulate, table
from tests.model.screening_helpers import N, get_fit_warnings


def test_labels_that_differ_in_padding():
    a = table(14, 4, "a").set_axis([f"Pr {i}" for i in range(1, 15)])
    data = {"a": a, "b": table(14, 4, "b").set_axis([f"Pr {i:02}" for i in range(1, 15)])}
    assert_mentions(refusal(data), "'Pr 1'", "'Pr 01'", "leading zeros")
    padded, dropped = get_fit_warnings("super ~ . | na=drop", data)
    assert_mentions(padded, "'Pr 1' and 'Pr 01' differ only in leading zeros, like 8 other pairs")
    assert_mentions(dropped, "excluded 18 of 23 rows")
    assert padded in get_fit_warnings("super ~ . | na=impute", data)


@pytest.mark.parametrize(("ours", "theirs"), [(["1.5"], ["1.05"]), (["a1", "a01"], [])])
def test_labels_that_only_seem_padded(ours, theirs):
    rows = [f"s{i}" for i in range(20)]
    data = [
        table(20 + len(labels), 3, seed=len(labels) + k).set_axis(rows + labels)
        for k, labels in enumerate([ours, theirs])
    ]
    assert get_fit_warnings("super ~ . | na=drop", data) == []


def test_na_drop_that_loses_over_half_of_the_rows():
    data = simulate(N)
    data["X2"].iloc[: N // 2, 0] = np.nan
    assert get_fit_warnings("super ~ . | na=drop", data) == []
    data["X2"].iloc[N // 2, 0] = np.nan
    assert_mentions(
        *get_fit_warnings("super ~ . | na=drop", data), "21 of 40", "Block 'X2'", "na=model"
    )
    assert get_fit_warnings("super ~ . | na=impute", data) == []
    assert "na=model" not in get_fit_warnings("X2 ~ . | na=drop", data)[0]


@pytest.mark.parametrize("transform", [np.round, np.log2])
def test_zeros_that_mean_missing(transform):
    rng = np.random.default_rng(0)
    x = transform(np.exp(rng.normal(20, 0.3, (N, 30)))) * (rng.random((N, 30)) > 0.1)
    (message,) = get_fit_warnings("super ~ lfq", {"lfq": x})
    for remedy in re.search(r"write (.*); if .* measured, (.*)\.$", message).groups():
        assert get_fit_warnings(f"super ~ {remedy.replace(' with ', ' | ')}", {"lfq": x}) == []


def test_the_warning_lists_nearly_empty_variables_and_which_were_selected():
    rng = np.random.default_rng(1)
    sign = np.repeat([-1.0, 1.0], 30)[:, None]
    x = pd.DataFrame(rng.normal(size=(60, 60)) + 0.8 * sign * (np.arange(60) < 10)).add_prefix("x")
    for j in range(40, 60):
        x.iloc[rng.permutation(60)[5:], j] = np.nan
    data = {"X": x, "c": pd.Series(np.where(sign[:, 0] > 0, "case", "control"))}
    spec = "c ~ S(X, keep=10) | scale=true, na=impute"
    with pytest.warns(rcpca.DataWarning, match="Nearly empty") as caught:
        result = rcpca.fit(spec, data)
    named, _, selected = str(caught.pop(rcpca.DataWarning).message).partition("The fit selected")
    assert_mentions(named, "at most 5 of 60 values", "'x40', 'x41'", "10 more")
    noise = [name for name in result.selected["X"].index if x[name].count() == 5]
    assert noise
    assert [name for name in x if f"'{name}'" in selected] == noise
    with pytest.warns(rcpca.DataWarning, match="Nearly empty"):
        rcpca.tune(spec, data, ncomp=[1], cv=2)


def get_detection_warnings(spec, data):
    return [text for text in get_fit_warnings(spec, data) if "rows' proportion of" in text]


def lose_values(x, proportions):
    return x.mask(np.random.default_rng(1).random(x.shape) < np.array(proportions)[:, None])


@pytest.mark.parametrize("proportions", [np.linspace(0, 0.6, 30), [0.01] * 27 + [0.6] * 3])
@pytest.mark.parametrize("limit", ["variable", "block"])
def test_a_component_that_follows_the_proportion_of_censored_values(proportions, limit):
    x = lose_values(simulate_intensities(30, 200, np.random.default_rng(0)), proportions)
    for inner, values in {"x": x, "missing(x, value=0)": x.fillna(0)}.items():
        spec = f"super ~ log2(censored({inner}, limit={limit})) | scale=pareto"
        (warning,) = get_detection_warnings(spec, {"x": values})
        assert_mentions(warning, "censored values", "comp1 follows", "prevalent(x, share=0.95)")
    remedy = f"super ~ log2(censored(prevalent(x, share=0.95), limit={limit})) | scale=pareto"
    x.iloc[:, :40] = simulate_intensities(30, 40, np.random.default_rng(2))
    assert not get_detection_warnings(remedy, {"x": x})


def test_a_later_component_that_follows_the_proportion_of_imputed_values():
    rng = np.random.default_rng(0)
    amount = np.linspace(-1, 1, 40)[:, None]
    x = (
        rng.normal(size=(40, 100))
        + 2 * amount
        + 2 * rng.normal(size=(40, 1)) * rng.normal(size=100)
    )
    x = lose_values(pd.DataFrame(x), 0.2 - 0.2 * amount[:, 0])
    (warning,) = get_detection_warnings("super ~ x | na=model, ncomp=2", {"x": x})
    assert_mentions(warning, "missing values", "comp2 follows")


def test_validate_warns_of_the_detection_rate_too():
    x = simulate_intensities(30, 60, np.random.default_rng(0))
    data = {"x": lose_values(x, np.linspace(0, 0.6, 30)), "y": pd.Series(np.arange(30.0) % 7)}
    with pytest.warns(rcpca.DataWarning, match="first principal component follows it"):
        rcpca.validate(f"y ~ {RECIPE}", data, repeats=1)


def test_a_few_markers_that_one_class_lacks_are_no_detection_rate():
    x = simulate_intensities(30, 200, np.random.default_rng(0))
    x.iloc[:15, :5] = np.nan
    assert not get_detection_warnings(f"super ~ {RECIPE}", {"x": x})


def test_a_block_of_nearly_empty_columns_is_not_to_be_excluded():
    data = simulate(60, (10, 200))
    data["X2"] = lose_values(data["X2"], [0.8] * 60)
    (warning,) = get_fit_warnings("super ~ . | na=model", data)
    assert_mentions(warning, "make up most of 'X2'")
    assert "Exclude" not in warning
