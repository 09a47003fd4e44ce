import numpy as np
import pytest
from numpy.linalg import inv, norm

import rcpca
from tests import paper
from tests.helpers import assert_mentions, assert_same_scores, column, marked, refusal, simulate


def k(x, y):
    return x @ x.T @ y


def p(x, y):
    return x @ inv(x.T @ x) @ x.T @ y


# For each row: whether X X' of the superblock stands in front, and a block's term in the sum.
EQUATIONS = {
    "table1.1": (True, lambda x, y: k(x, y) / norm(x.T @ y)),
    "table1.2": (False, lambda x, y: k(x, y) / norm(x.T @ y)),
    "table1.3": (True, lambda x, y: p(x, y) / norm(p(x, y))),
    "table1.4": (False, lambda x, y: p(x, y) / norm(p(x, y))),
    "table1.5": (True, lambda x, y: y),
    "table1.6": (True, lambda x, y: y),
    "table1.7": (True, p),
    "table1.8": (False, p),
    "table1.9": (True, lambda x, y: norm(x.T @ y) ** 2 * k(x, y)),
    "table1.10": (False, lambda x, y: norm(x.T @ y) ** 2 * k(x, y)),
    "table3.1": (True, lambda x, y: y),
    "table3.2": (False, p),
    "table3.3": (False, lambda x, y: len(y) * p(x, y) if x.shape[1] == 3 else k(x, y)),
    "table3.4": (False, lambda x, y: norm(x.T @ y) ** 2 * k(x, y)),
    "table3.5": (False, lambda x, y: k(x, y) / norm(k(x, y))),
    "table3.6": (False, lambda x, y: norm(x.T @ y) ** 2 / norm(k(x, y)) ** 2 * k(x, y)),
    "table3.7": (True, lambda x, y: k(x, y) / norm(k(x, y))),
    "table3.8": (True, lambda x, y: norm(x.T @ y) ** 2 / norm(k(x, y)) ** 2 * k(x, y)),
    "table3.9": (False, lambda x, y: k(x, y) / norm(x.T @ y) ** 2),
}
TABLE_1 = ["AA1", "AB1", "BA1", "BB1", "AA2", "AB2", "BA2", "BB2", "AA4", "AB4"]


def stationary_error(name, result, data):
    blocks = paper.preprocess(data.values())
    y = column(result.scores["super"])
    in_front, term = EQUATIONS[name]
    total = sum(term(x, y) for x in blocks)
    return paper.angle(y, k(np.hstack(blocks), total) if in_front else total)


@pytest.mark.parametrize("name", EQUATIONS)
def test_each_row_solves_its_printed_equation(name, wine):
    terms = "rest + B(visual) + ." if name == "table3.3" else "."
    result = rcpca.fit(f"super ~ {terms} | method={name}", wine)
    assert stationary_error(name, result, wine) < 1e-9
    assert "method" not in str(result.model)
    assert_same_scores(rcpca.fit(str(result.model), wine), result, 1e-12)
    assert_mentions(result.summary(), f"Table {name[5]}, row {name[7:]}")


@pytest.mark.parametrize(("row", "code"), list(enumerate(TABLE_1, 1)))
def test_the_other_columns_of_table_1(row, code, wine):
    result = rcpca.fit(f"super ~ . | method=table1.{row}", wine)
    blocks = paper.preprocess(wine.values())
    y = column(result.scores["super"])
    m = int(code[2])
    scores = [
        k(x, y) / norm(x.T @ y) if code[0] == "A" else p(x, y) / p(x, y).std() for x in blocks
    ]
    for name, score in zip(wine, scores, strict=True):
        assert paper.distance(column(result.scores[name]), score) < 1e-9
    covariances = [score @ y / len(y) for score in scores]
    total = sum(c ** (m - 1) * score for c, score in zip(covariances, scores, strict=True))
    assert paper.angle(y, k(np.hstack(blocks), total) if code[1] == "A" else total) < 1e-9
    size = norm(result.weights["super"]) if code[1] == "A" else y.std()
    assert size == pytest.approx(1)
    assert result.criterion["comp1"] == pytest.approx(sum(c**m for c in covariances))


NAMED = {
    "table1.5": "pca cpca covariance split_pca maxbet_a",
    "table1.8": "cca gcca maxvar maxvar-b",
    "table1.4": "sumcor",
    "table1.10": "hpca cpca-4 comdim ccswa",
    "table1.2": "cpca-1",
    "table1.6": "cpca-2 maxvar-a redundancy_blocks mixed",
    "table1.7": "redundancy_super",
    "table3.6": "hpca_w",
    "table3.9": "cpca_wold",
    "table1.5, scale=true, block_scale=lambda1": "mfa",
    "table1.6, scale=true, block_scale=inertia, deflation=loading": "mcoa mcia",
}


@pytest.mark.parametrize(("name", "row"), [(n, r) for r, ns in NAMED.items() for n in ns.split()])
@pytest.mark.filterwarnings("ignore:Global deflation")
def test_each_name_is_its_row_and_its_listed_spec(name, row):
    data = simulate(sizes={"pca": [4], "cca": [4, 3]}.get(name, [4, 3, 5]))
    ncomp = 1 if name == "cca" else 2
    result = rcpca.fit("super ~ .", data, method=name, ncomp=ncomp)
    assert_same_scores(result, rcpca.fit(f"super ~ . | method={row}", data, ncomp=ncomp))
    assert_same_scores(result, rcpca.fit(rcpca.catalog().loc[name, "spec"], data, ncomp=ncomp))


PAIRS = "X1 ~~ X2 + X3; X2 ~~ X3"
ITSELF = "; X1 ~~ 0.5*X1; X2 ~~ 0.5*X2; X3 ~~ 0.5*X3"
OTHER_DESIGNS = {
    f"{PAIRS} | m=1, signed=true": "sumcov sumcov-2",
    f"{PAIRS} | m=1": "sabscov-2",
    PAIRS: "ssqcov ssqcov-2",
    f"{PAIRS}{ITSELF} | m=1, signed=true": "sumcov-1",
    f"{PAIRS}{ITSELF} | m=1": "sabscov-1",
    f"{PAIRS}{ITSELF}": "ssqcov-1",
    f"{PAIRS} | tau=0, m=1, signed=true": "sumcor",
    f"{PAIRS} | tau=0, m=1": "sabscor",
    f"{PAIRS} | tau=0": "ssqcor",
    f"{PAIRS} | m=1, signed=true, deflation=loading": "maxdiff",
    f"{PAIRS} | deflation=loading": "maxdiff-b",
    f"{PAIRS}{ITSELF} | m=1, signed=true, deflation=loading": "maxbet",
    f"{PAIRS}{ITSELF} | deflation=loading": "maxbet-b",
    "X1 ~~ X2 | m=1, signed=true": "ifa",
    "Y ~ X2 + X3": "pls mbpls",
    "Y ~ B(X2) + B(X3)": "mbpcaiv",
}


@pytest.mark.parametrize(
    ("name", "spec"), [(n, s) for s, ns in OTHER_DESIGNS.items() for n in ns.split()]
)
def test_each_name_of_another_design_is_its_spec(name, spec):
    response = "Y" if spec.startswith("Y") else None
    data = simulate(sizes=(4, 3) if name == "ifa" else (4, 3, 5))
    data = {response or "X1": data.pop("X1"), **data}
    result = rcpca.fit("Y ~ ." if response else ". ~~ .", data, method=name, ncomp=2)
    assert_same_scores(result, rcpca.fit(spec, data, ncomp=2))
    assert_mentions(result.summary(), f"(method={name})")
    if name != "sumcor":  # which the catalog and compare take as it goes with super ~
        assert_same_scores(result, rcpca.fit(rcpca.catalog().loc[name, "spec"], data, ncomp=2))
        compared = rcpca.compare([name], data, response=response, ncomp=2)
        assert_same_scores(result, compared.results[name])


def test_compare_says_what_a_method_with_a_response_lacks():
    compared = rcpca.compare(["cpca", "sumcov", "mbpls"], simulate())
    assert list(compared.results) == ["cpca", "sumcov"]
    assert_mentions(compared, "mbpls does not apply", "response=")
    with pytest.raises(rcpca.SpecError, match="none is among"):
        rcpca.compare(["cpca"], simulate(), response="X1")


def test_the_catalog_lists_just_these():
    table = rcpca.catalog()
    assert list(table.columns) == ["spec", "title", "reference", "equation"]
    assert set(table.index) == {
        *EQUATIONS,
        *" ".join([*NAMED.values(), *OTHER_DESIGNS.values()]).split(),
    }
    assert (table.map(len) > 0).all().all()


@pytest.mark.parametrize(
    ("spec", "fault"),
    [
        ("B(X1) + X2 | method=hpca", "B(X1)"),
        (". | method=hpca, m=2", "m=2"),
        (". | method=hpca, tau=auto", "tau=auto"),
        (". | method=hpca, tau_super=1", "tau_super=1"),
        (". | method=hpca, scheme=wold", "scheme=wold"),
        (". | method=hpca_w, m=2", "m=2"),
        ("R(X1, tau=0.5) + . | method=mixed", "R(X1, tau=0.5)"),
        (". | method=cca", "method=cca"),
    ],
)
def test_contradicting_a_method(spec, fault):
    assert marked(refusal(simulate(), f"super ~ {spec}", rcpca.SpecError)) == fault


def test_what_may_stand_beside_a_method():
    data = simulate(sizes=(2, 2))
    model = rcpca.fit("super ~ A(X1) + X2 | method=mfa, m=2, scale=false, ncomp=2", data).model
    expected = "super ~ A(X1) + A(X2) | m=2, tau_super=1, ncomp=2, scale=false, block_scale=lambda1"
    assert str(model) == expected
    assert rcpca.fit("super ~ . | method=redundancy_blocks, m=3", data).model.options.m == 3
    assert "contradicts" in refusal(data, "super ~ . | method=hpca", rcpca.SpecError, m=3)


def test_a_scheme_has_unit_variances_and_no_criterion(wine):
    result = rcpca.fit("super ~ . | scheme=factorial, ncomp=2", wine)
    for scores in result.scores.values():
        np.testing.assert_allclose(scores.std(ddof=0), 1)
    assert result.criterion.isna().all()
    squares = result.correlations**2
    np.testing.assert_allclose(result.contributions, squares / squares.sum())
    assert_mentions(result.summary(), "no criterion")
    assert_same_scores(result.transform(wine), result)


@pytest.mark.parametrize("name", ["table3.5", "table3.8", "table3.9"])
def test_the_residual_of_a_scheme_is_that_of_its_own_row(name, wine):
    with pytest.warns(rcpca.ConvergenceWarning):
        result = rcpca.fit("super ~ . | max_iter=2", wine, method=name)
    residual = result.stationary_residuals.loc["super", "comp1"]
    assert residual == pytest.approx(stationary_error(name, result, wine), rel=1e-6)


@pytest.mark.parametrize(
    ("n", "sizes", "seed", "says"),
    [(6, (2, 2, 1), 1, "cycles every 4 steps"), (10, (1, 1, 1), 2, "cycles irregularly")],
)
def test_a_cycle_is_reported(n, sizes, seed, says):
    data = simulate(n, sizes, seed, strength=0)
    with pytest.warns(rcpca.ConvergenceWarning, match=says):
        result = rcpca.fit("super ~ . | method=cpca_wold, max_iter=1000", data)
    assert not result.convergence.loc["comp1", "converged"]
    assert stationary_error("table3.9", result, data) > 1e-3
    assert_mentions(result.summary(), says, "More steps will not help")
