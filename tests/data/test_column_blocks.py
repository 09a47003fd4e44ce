"""On one table, each column that a formula names is a block of one variable."""

import re

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from rcpca.sklearn import RCPCARegressor
from tests.helpers import allow_copies, assert_mentions, assert_same_scores, refusal


@pytest.fixture
def flat():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 3)), columns=["b", "unused", "a"])
    table.insert(1, "y", 2 * table["a"] - table["b"] + rng.normal(size=60))
    table["site"] = list("uvw") * 20
    return table


def least_squares(table):
    design = np.column_stack([np.ones(len(table)), table["a"], table["b"]])
    return design @ np.linalg.lstsq(design, table["y"], rcond=None)[0]


def test_all_components_give_least_squares_also_after_loading(flat, tmp_path):
    result = rcpca.fit("y ~ a + b | ncomp=2", flat)
    assert result.model.blocks == ("y", "a", "b")
    rcpca.save(result, tmp_path / "fit.rcpca")
    containers = [
        flat,
        flat[["b", "a"]],
        flat[["a", "b"]].to_numpy(),
        dict(flat[["a", "b"]].items()),
    ]
    for fitted in (result, rcpca.load(tmp_path / "fit.rcpca")):
        for new in containers:
            np.testing.assert_allclose(fitted.predict(new).squeeze(), least_squares(flat))


@allow_copies
@pytest.mark.parametrize(
    ("spec", "defined"),
    [
        ("super ~ a + B(b)", "super ~ (a = a) + B(b = b)"),
        ("a ~~ b", "(a = a) ~~ (b = b)"),
        ("y ~ a + site | adjust=b", "y ~ (a = a) + (site = site) | adjust=b"),
        ("site ~ a + K(b)", "site ~ (a = a) + K(b = b)"),
        ("y ~ a + (x = a + b) | groups=site", "y ~ (a = a) + (x = a + b) | groups=site"),
    ],
)
@pytest.mark.parametrize("is_named", [False, True])
def test_a_column_is_the_block_defined_by_it(flat, spec, defined, is_named):
    data = {"table": flat} if is_named else flat
    result = rcpca.fit(spec, data)
    expected = rcpca.fit(defined, flat)
    assert_same_scores(result, expected)
    assert_same_scores(rcpca.fit(result.model, data), expected)
    for new in (data, flat):
        assert_same_scores(result.transform(new), expected.transform(flat))


def test_the_columns_of_an_array_go_by_number(flat):
    array = flat[["y", "b", "a"]].to_numpy()
    predicted = rcpca.fit("0 ~ 2 + 1 | ncomp=2", array).predict(array)
    np.testing.assert_allclose(predicted.squeeze(), least_squares(flat))
    result = rcpca.fit("super ~ 2 + 0 + 1", array)
    assert_same_scores(result.transform(array), result)


def test_tune_and_validate(flat):
    blocks = {name: flat[[name]] for name in ("y", "a", "b")}
    tunings = [rcpca.tune("y ~ a + b", data, ncomp=[1, 2]) for data in (flat, blocks)]
    pd.testing.assert_frame_equal(tunings[0].table, tunings[1].table)
    validations = [rcpca.validate("y ~ a + b", data) for data in (flat, blocks)]
    pd.testing.assert_frame_equal(validations[0].scores, validations[1].scores)


def test_estimator(flat):
    X = flat.drop(columns="y")
    estimator = RCPCARegressor("y ~ a + b | ncomp=2").fit(X, flat["y"])
    np.testing.assert_allclose(estimator.predict(X), least_squares(flat))


def test_command(flat, tmp_path):
    file = str(tmp_path / "table.csv")
    stored = str(tmp_path / "fit.rcpca")
    flat.set_axis([f"s{i}" for i in range(60)]).to_csv(file)
    assert main(["fit", "y ~ a + b | ncomp=2", file, "--save", stored]) == 0
    np.testing.assert_allclose(rcpca.load(stored).predict(flat).squeeze(), least_squares(flat))
    assert main(["apply", stored, file]) == 0


@pytest.mark.parametrize(
    ("spec", "columns"),
    [
        ("y ~ .", ["b", "unused", "a", "site"]),
        ("y ~ . - unused | groups=site", ["b", "a"]),
        ("(Y = b:y) ~ a + . | adjust=factor(site)", ["unused"]),
    ],
)
def test_the_remedy_for_a_dot_takes_only_the_other_columns(flat, spec, columns):
    term = re.search(r"A\(name = .*?\)", refusal(flat, spec, rcpca.SpecError))[0]
    result = rcpca.fit(re.sub(r"\.( - unused)?", term, spec), flat)
    assert list(result.completed["name"].columns) == columns


def test_a_column_among_several_tables_must_be_defined(flat):
    data = {"one": flat[["y", "a"]], "two": flat[["b"]]}
    assert_mentions(refusal(data, "y ~ a + b", rcpca.SpecError), "(name = a)")
