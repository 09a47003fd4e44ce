"""Model.update, tau by block, the order of formulas, and remedies under a method."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.result import get_record
from tests import paper
from tests.helpers import assert_mentions, assert_same_scores, column, refusal, simulate


@pytest.mark.parametrize(
    ("spec", "options", "expected"),
    [
        ("super ~ . | m=4, ncomp=2", {"m": 1, "tau": 0.5}, "super ~ . | m=1, tau=0.5, ncomp=2"),
        ("super ~ A(a) + B(b)", {"tau": {"a": 0, "b": 0.3}}, "super ~ B(a) + R(b, tau=0.3)"),
        ("super ~ a + . | tau=0.5", {"tau": {"a": 1}}, "super ~ A(a) + . | tau=0.5"),
        ("B(g = x:z) ~~ b", {"tau": {"g": "auto"}}, "R(g = x:z, tau=auto) ~~ b"),
        ("K(a, rank=5) ~~ b", {"tau": {"a": 0.1}}, "K(a, tau=0.1, rank=5) ~~ b"),
        ("y ~ B(log(.)); a ~~ b", {"tau": {"a": 1}}, "y ~ B(log(.)); A(log(a)) ~~ b"),
        ("y ~ S(a, keep=3) + b", {"keep": 5, "tau": {}}, "y ~ S(a) + b | keep=5"),
    ],
)
def test_update(spec, options, expected):
    model = rcpca.parse(spec)
    assert model.update(**options) == rcpca.parse(expected)
    assert model == rcpca.parse(spec)


@pytest.mark.parametrize(
    ("spec", "taus", "says"),
    [
        ("super ~ .", {"a": 0.5}, "the spec does not name"),
        ("super ~ a + b", {"c": 0.5}, "no block of the model"),
        ("super ~ a + b", {"super": 0.5}, "tau_super"),
        ("super ~ a + b", {"a": 2}, "from 0 to 1"),
        ("super ~ a + b", {"a": [0, 1]}, "from 0 to 1"),
        ("super ~ S(a, keep=2) + b", {"a": 0.5}, "fixes tau"),
        ("super ~ a + b | method=gcca", {"a": 0.5}, "contradicts"),
    ],
)
def test_update_refuses(spec, taus, says):
    with pytest.raises(rcpca.SpecError, match=says):
        rcpca.parse(spec).update(tau=taus)


@pytest.mark.parametrize("terms", [".", "A(.)", "X1 + B(X2) + ."])
def test_fit_takes_tau_by_block(terms):
    data = simulate()
    result = rcpca.fit(f"super ~ {terms}", data, tau={"X2": 0.3})
    assert result.model.blocks == ("X1", "X2", "X3")
    qs, whitened = paper.q_matrices(paper.preprocess(data.values()), [1, 0.3, 1], 1)
    assert paper.angle(column(result.scores["super"]), whitened @ paper.start(qs)) < 1e-9


def test_tau_by_block_keeps_the_method_and_what_the_dot_leaves_out(tmp_path):
    data = simulate()
    data["site"] = pd.DataFrame({"site": list("ab") * 15}, data["X1"].index)
    result = rcpca.fit("super ~ . - X1 | method=mixed", data, tau={"X3": 0}, groups="site")
    expected = rcpca.fit("super ~ X2 + B(X3) | tau_super=0, groups=site", data)
    assert_same_scores(result, expected)
    assert_mentions(rcpca.load(rcpca.save(result, tmp_path / "f.rcpca")).summary(), "method=mixed")
    for absent in ["X1", "X4"]:
        assert "no block of" in refusal(data, "super ~ . - X1", rcpca.SpecError, tau={absent: 0})


@pytest.mark.parametrize("spec", ["super ~ A(X1) + B(X3)", "A(X1) ~ B(.); X2 ~~ A(X3)"])
def test_a_tau_that_no_term_takes_warns_of_the_form_that_works(spec):
    data = simulate()
    with pytest.warns(rcpca.RcpcaWarning, match='tau={"X3": 0.2}') as caught:
        rcpca.fit(spec, data, tau=0.2)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(rcpca.RcpcaWarning, match="no effect"):
        rcpca.parse(spec).update(tau=0.2)
    assert rcpca.fit(spec, data, tau={"X3": 0.2}).tau["X3"] == 0.2


def test_tune_and_compare_take_tau_by_block_without_a_warning():
    data = simulate()
    model = rcpca.fit("X1 ~ .", data).model
    assert "R(X2, tau=0.3)" in str(rcpca.tune(model, data, tau={"X2": 0.3}, ncomp=[1, 2]).best)
    compared = rcpca.compare([model, "X1 ~ B(.)"], data, tau={"X2": 0.3})
    assert [result.tau["X2"] for result in compared.results.values()] == [0.3, 0.3]


@pytest.mark.parametrize("response", ["numbers", "classes"])
def test_the_order_of_formulas_does_not_matter(response, tmp_path):
    data = simulate(sizes=(4, 3, 5, 2))
    if response == "classes":
        data["X4"] = (data["X4"].iloc[:, :1] > 0).replace({True: "high", False: "low"})
    formulas = ["X4 ~ X1 + X2", "X1 ~~ X2", "X3 ~~ X1"]
    expected = rcpca.fit("; ".join(formulas), data, ncomp=2)
    for order in itertools.permutations(formulas):
        result = rcpca.fit("; ".join(order), data, ncomp=2)
        loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca"))
        predicted = loaded.predict({name: data[name] for name in ["X1", "X2", "X3"]})
        pd.testing.assert_frame_equal(pd.DataFrame(predicted), pd.DataFrame(expected.predict(data)))
        assert list(pd.DataFrame(predicted).columns) == list(data["X4"].columns)


@pytest.mark.parametrize("name", ["table1.3", "table1.7", "redundancy_super"])
def test_mode_b_methods_find_no_later_agreement_in_noise(name):
    data = simulate(n=200, strength=0)
    result = rcpca.fit("super ~ .", data, method=name, ncomp=3)
    for h in range(3):
        scores = [column(result.scores[block], h) for block in data]
        assert np.abs(np.corrcoef(scores) - np.eye(3)).max() < 0.4


@pytest.mark.filterwarnings("ignore:Global deflation")
def test_a_stored_fit_keeps_the_deflation_that_its_method_had(tmp_path):
    result = rcpca.fit("super ~ B(.) | m=2, tau_super=1, ncomp=2", simulate())
    requested = rcpca.parse("super ~ . | method=table1.7, ncomp=2")
    earlier = rcpca.Result(replace(get_record(result), requested_model=requested))
    loaded = rcpca.load(rcpca.save(earlier, tmp_path / "fit.rcpca"))
    assert loaded.model.options.deflation == "global"
    assert_same_scores(loaded.transform(simulate()), result)


@pytest.mark.parametrize(
    "spec",
    [
        "super ~ . | method=gcca",
        "super ~ snv(X1) + X2 | method=table1.3",
        ". ~~ . | method=sumcor",
        "X2 ~ X1 | method=mbpcaiv",
    ],
)
def test_the_remedy_for_a_wide_block_works_under_a_method(spec):
    data = simulate(n=12, sizes=(20, 2))
    remedy = refusal(data, spec).partition("Drop the method, and fit: ")[2]
    result = rcpca.fit(remedy, data)
    assert 0 < result.tau["X1"] <= 1
    assert result.tau["X2"] == (1 if "mbpcaiv" in spec else 0)
    assert ("snv" in remedy) == ("snv" in spec)


@pytest.mark.parametrize(
    "term", ["B(wide = v1_0:v1_19)", "B(snv(X1), scale=true)", "K(X1, kernel=linear, tau=0)"]
)
def test_the_remedy_for_a_wide_block_keeps_the_rest_of_its_term(term):
    data = simulate(n=12, sizes=(20, 2))
    remedy = refusal(data, f"super ~ {term} + X2").partition("Regularize it: ")[2].rstrip(".")
    model = rcpca.fit(f"super ~ {remedy} + X2", data).model
    restored = model.update(tau={model.blocks[0]: 0})
    assert restored == rcpca.parse(f"super ~ {term} + A(X2)")


@pytest.mark.parametrize(
    ("spec", "says"),
    [
        ("super ~ . | method=hpca_w, starts=5", "edit its spec: super ~ A(.) | scheme=factorial"),
        ("super ~ . | method=hpca, signed=true", "To change the m that method=hpca sets"),
        (". ~~ . | method=sabscor, deflation=simultaneous", "edit its spec: B(.) ~~ . | m=1"),
        ("X1 ~~ X2 + X3 | method=ssqcor", "edit its spec: B(.) ~~ . | m=2"),
        ("B(.) ~~ . | method=sumcov-1", "X1 ~~ 0.5*X1, and give its options: m=1, signed=true"),
    ],
)
def test_a_remedy_says_how_to_change_what_a_method_fixes(spec, says):
    assert_mentions(refusal(simulate(), spec, rcpca.SpecError), says)


@pytest.mark.parametrize("name", ["table1.7", "gcca"])
def test_multigroup_replaces_the_deflation_of_a_mode_b_method(name):
    table = simulate()["X1"]
    groups = pd.Series(list("ab") * 15, table.index)
    result = rcpca.multigroup("super ~ .", table, groups, method=name, ncomp=2)
    assert result.model.options.deflation == "block"
    with pytest.warns(rcpca.RcpcaWarning, match="no effect"):
        rcpca.multigroup("A(a) ~~ A(b)", table, groups, tau=0.5)


def test_an_estimator_takes_tau_by_block_and_formulas_in_any_order():
    estimators = pytest.importorskip("rcpca.sklearn")
    table = pd.concat(simulate(sizes=(4, 3, 1)).values(), axis=1)
    y = table.pop("v3_0")
    spec = "A(a = v1_*) ~~ A(b = v2_*); A(y) ~ a + b"
    estimator = estimators.RCPCARegressor(spec, tau={"a": 0.3}).fit(table, y)
    expected = rcpca.fit("y ~ R(a = v1_*, tau=0.3) + A(b = v2_*); a ~~ b", table.assign(y=y))
    np.testing.assert_allclose(estimator.predict(table), np.ravel(expected.predict(table)))
