"""keep=c(...) and sparsity=c(...), from the spec to all that takes a bound."""

import numpy as np
import pytest

import rcpca
from rcpca.cli import main
from rcpca.sklearn import RCPCARegressor
from tests import paper
from tests.helpers import assert_canonical, assert_mentions, assert_same_scores, column, simulate


@pytest.fixture
def data():
    return simulate(30, (2, 12, 9))


def counts(result, block="X2"):
    return result.weights[block].ne(0).sum().tolist()


@pytest.mark.parametrize(
    ("spec", "canonical"),
    [
        ("y~S(X,keep=c( 2e1,10 ))", "y ~ S(X, keep=c(20, 10))"),
        ("y~S(X,keep=c(20))", "y ~ S(X, keep=20)"),
        ("y~S(log(X))|sparsity=c(.5,1,1e-5)", "y ~ S(log(X)) | sparsity=c(0.5, 1, 1e-05)"),
    ],
)
def test_they_print_and_parse_back(spec, canonical):
    assert_canonical(spec, canonical)


@pytest.mark.parametrize(
    "option", ["keep=c()", "keep=c(2,)", "keep=c(2, 0)", "keep=c(2.5, 1)", "sparsity=c(0.5, 2)"]
)
def test_each_value_is_checked(option):
    with pytest.raises(rcpca.SpecError, match="one for each component"):
        rcpca.parse(f"y ~ S(.) | {option}")


def test_what_fit_refuses(data):
    with pytest.raises(rcpca.SpecError, match=r'keep="c\(20, 10\)"'):
        rcpca.fit("X1 ~ S(.)", data, keep=[3, 2])
    with pytest.raises(rcpca.SpecError, match=r"at least 1/sqrt\(12\)"):
        rcpca.fit("X1 ~ S(., sparsity=c(0.5, 0.1)) | ncomp=2", data)


@pytest.mark.parametrize(
    "design",
    [
        "X1 ~ {}",
        "X1 ~ {} | deflation=block",
        "X1 ~~ {}; X2 ~~ X3",
        "X1 ~ {} | algorithm=paper",
        *(f"super ~ X1 + {{}} | deflation={each}" for each in ("global", "own", "super")),
    ],
)
def test_each_component_has_its_own_bound_and_the_last_serves_the_rest(design, data):
    terms = "S(X2, keep=c(50, 2, 4)) + S(X3, sparsity=c(0.6, 0.4))"
    result = rcpca.fit(design.format(terms), data, ncomp=4)
    assert counts(result) == [12, 2, 4, 4]
    np.testing.assert_allclose(result.weights["X3"].abs().sum(), [1.8, 1.2, 1.2, 1.2])
    assert result.stationary_residuals.max().max() < 1e-9


def test_the_second_component_is_a_first_one_of_the_deflated_blocks(data):
    result = rcpca.fit("X1 ~ S(., keep=c(5, 2)) | ncomp=2", data)
    y, *blocks = paper.preprocess(data.values())
    t = column(result.scores["super"])
    rest = rcpca.fit("X1 ~ S(., keep=2)", [y, *(x - np.outer(t, t @ x) / (t @ t) for x in blocks)])
    first = rcpca.fit("X1 ~ S(., keep=5)", data)
    np.testing.assert_allclose(result.criterion, [*first.criterion, *rest.criterion])


def test_as_an_option_a_keyword_in_an_estimator_and_stored(data, tmp_path):
    result = rcpca.fit("X1 ~ S(., keep=c(5, 2)) | ncomp=2", data)
    assert_same_scores(rcpca.fit("X1 ~ S(.) | ncomp=2, keep=c(5, 2)", data), result)
    assert_same_scores(rcpca.fit("X1 ~ S(., keep=1)", data, ncomp=2, keep="c(5, 2)"), result)
    estimator = RCPCARegressor("y ~ S(.)", block_sizes=[12, 9], ncomp=2, keep="c(5, 2)")
    x = np.hstack([data["X2"], data["X3"]])
    np.testing.assert_allclose(estimator.fit(x, data["X1"]).predict(x), result.predict(data))
    rcpca.save(result, tmp_path / "fit.rcpca", data=True)
    for each in (result, rcpca.load(tmp_path / "fit.rcpca")):
        assert_mentions(each.summary(), "5 of 12 keep=c(5, 2)", "2 of 12 keep=c(5, 2)")
        assert rcpca.stability(each, n=4).frequencies.loc["X2"].sum().sum() == pytest.approx(7)


def test_as_candidates(data, tmp_path, capsys):
    spec = "X1 ~ S(.)"
    tuning = rcpca.tune(spec, data, keep=[5, "c(5,1)", "c(5, 5)"], ncomp=[1, 2], cv=3)
    scores = tuning.table.set_index(["keep", "ncomp"])["score"].to_dict()
    assert scores[5, 1] == scores["c(5, 1)", 1]
    assert scores[5, 2] == scores["c(5, 5)", 2] != scores["c(5, 1)", 2]
    alone = rcpca.tune(spec, data, keep=["c(5, 1)"], ncomp=2, cv=3)
    assert alone.table["score"].item() == scores["c(5, 1)", 2]
    assert counts(rcpca.fit(alone.best, data)) == [5, 1]

    files = [str(tmp_path / f"{name}.csv") for name in data]
    for file, block in zip(files, data.values(), strict=True):
        block.to_csv(file)
    flags = ["--keep", "5,c(5,1),c(5, 5)", "--ncomp", "1,2", "--cv", "3"]
    assert main(["tune", spec, *files, *flags]) == 0
    assert capsys.readouterr().out.startswith(str(tuning))
