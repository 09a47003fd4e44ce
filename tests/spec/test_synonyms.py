"""The habits of users of R, RGCCA, mixOmics and FactoMineR work, or get an answer that helps."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.spec import synonyms
from rcpca.spec.options import OPTION_NAMES
from tests.helpers import assert_mentions, refusal, simulate


@pytest.mark.parametrize(
    ("habit", "spec"),
    [
        ("super ~ . | scale=T, series=F", "super ~ . | scale=true, series=false"),
        ("super ~ A(X, scale=F) | m=1, signed=T", "super ~ A(X, scale=false) | m=1, signed=true"),
        ("super ~ . | na=omit", "super ~ . | na=drop"),
        ("T ~ F | groups=omit", "`T` ~ `F` | groups=`omit`"),
    ],
)
def test_spellings_of_r(habit, spec):
    assert rcpca.parse(habit) == rcpca.parse(spec)


def test_spellings_of_r_as_keywords():
    data = simulate()
    data["X1"].iloc[0, 0] = np.nan
    result = rcpca.fit("super ~ .", data, na="omit", scale="T")
    assert (result.model.options.na, result.model.options.scale) == ("drop", True)
    assert list(result.scores["super"].index) == list(data["X1"].index[1:])


def assert_answer(message, answer):
    """The message has the answer, and no other suggestion or advice on backticks."""
    assert_mentions(message, answer)
    for phrase in ("did you mean", "backticks"):
        assert (phrase in message) == (phrase in answer)


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ("scale=yes", "pareto, true or false"),
        ("scale=ture", "did you mean 'true'?"),
        ("scale.=TRUE", "did you mean 'scale'?"),
        ("scale.unit=TRUE", "did you mean 'scale'?"),
        ("scale_block=TRUE", "did you mean 'block_scale'?"),
        ("block_scale=TRUE", "did you mean 'inertia'?"),
        ("block_scale=FALSE", "did you mean 'none'?"),
        ("na=na.omit", "did you mean 'drop'?"),
        ("na=mean", "impute and model keep incomplete rows"),
        ("na.rm=TRUE", "na=drop"),
        ("na.action=na.omit", "did you mean 'na'?"),
        ("NA_method=na.ignore", "did you mean 'na'?"),
        ("scheme=horst", "m=1, with signed=true"),
        ("scheme=function(x) x^4", "write m=4"),
        ('scheme="centroid"', "no quotes"),
        ("tau_super=B", "Mode B is 0"),
        ("tau=c(1, 0, 0.5)", "A(X1) + B(X2) + R(X3, tau=0.5)"),
        ("tau=optimal", "did you mean 'auto'?"),
        ("tau=0,5", "decimal point"),
        ("tau=0,5, m=4", "decimal point"),
        ("tau=1/2", "decimal point"),
        ("ncomp=c(2,2,2)", "All the blocks have the same number"),
        ("ncomp=2L", "did you mean 2?"),
        ("ncomp=1:3", "rcpca.tune"),
        ("ncomp=NULL", "leave it out"),
        ("ncp=5", "did you mean 'ncomp'?"),
        ("n_iter_max=100", "did you mean 'max_iter'?"),
        ("max.iter=100", "did you mean 'max_iter'?"),
        ("defl=block", "did you mean 'deflation'?"),
        ("deflation=canonical", "global, block, loading"),
        ("method=statis", "does not have that method"),
        ("method=rgcca", ". ~~ . | tau=0.5"),
        ("method=sgcca", "S(., sparsity=0.5)"),
        ("method=spls", "Y ~ S(., keep=20)"),
        ("method=MFA", "did you mean 'mfa'?"),
        ("method=hcpa", "did you mean 'hpca'?"),
        ("method=best", "mcoa, mfa"),
        ("superblock=TRUE", "super ~ . has a superblock"),
        ("connection=C", "X1 ~~ X2"),
        ("response=3", "Y ~ ."),
        ("comp_orth=TRUE", "deflation=loading"),
        ("center=TRUE", "always centred"),
        ("graph=FALSE", "Remove it"),
        ("init=svd", "starts=20"),
        ("keepX=c(10,10)", "S(X, keep=20)"),
        ("keepX=list(a=c(1,2))", "S(X, keep=20)"),
        ("mode=canonical", "X1 ~~ X2"),
        ("group=c(5,3)", "A(one = x1:x5)"),
        ('type=c("s","n")', "factor(X)"),
        ("row.w=w", "did you mean 'row_weights'?"),
        ("quali.sup=1", "rcpca.describe"),
        ("multilevel=id", "subject=patient, groups=patient"),
        ("logratio=CLR", "clr(X, offset=1)"),
        ("colour=1", "The options are method, m, scheme"),
        ("scale", "scale=true"),
        ("m==4", "name=value"),
        ("m<-4", "name=value"),
        ("m=4 ncomp=2", "with commas"),
        ("m=4; ncomp=2", "with commas"),
        ("m=4 | ncomp=2", "with commas"),
        ("m=4,", "Remove the last ','"),
        ("adjust=age, sex", "adjust=age + sex"),
        ("adjust=age*sex", "adjust=age + sex"),
        ("groups=~site", "groups=site"),
    ],
)
def test_mistakes_in_options(options, answer):
    assert_answer(refusal(simulate(), f"super ~ . | {options}", rcpca.SpecError), answer)


@pytest.mark.parametrize(
    ("spec", "answer"),
    [
        ("super ~ A(X1) + B(X2), m=4", "options follow '|'"),
        ("super ~ X1 + X2; m=4", "options follow '|'"),
        ("super ~ X1 + X2 m=4", "options follow '|'"),
        ("super ~ X1 + X2\n m=4", "options follow '|'"),
        ("X1 ~~ X2\nX2 ~~ X3", "Join formulas with ';'"),
        ("X1 ~~ X2,\n A(X3, scale=T) ~~ X2", "Join formulas with ';'"),
        ("X1 ~~ X2 & X2 ~~ X3", "Join formulas with ';'"),
        ("X1 ~~ X2 | X2 ~~ X3", "Join formulas with ';'"),
        ("super ~ X1, X2", "Join terms with '+'"),
        ("super ~ X1\nX2", "Join terms with '+'"),
        ("super ~ my block", "backticks"),
        ("super ~ A(X1, X2)", "joined by '+'"),
        ("super ~ A(x = v1_0; v1_1)", "Join columns with '+'"),
        ("super ~ S(X1 | keep=2)", "follow a comma"),
        ("super ~ S(X1 keep=2)", "follow a comma"),
        ("super ~ A(X1 | m=4", "Close the parenthesis"),
        ("super ~ S(X1, keepX=2)", "did you mean 'keep'?"),
        ("super ~ A(X1, scale_block=T)", "did you mean 'block_scale'?"),
        ("super ~ A(X1, ncomp=2)", "follows '|'"),
        ("~ X1 + X2", "super ~ X1 + X2"),
        ("super <- X1 + X2", "Y ~ X1"),
        ("X1 <-> X2", "X1 ~~ X2"),
        ("X1, X2 ~ X3", "(Y = y1 + y2)"),
        ("superblock ~ .", "did you mean 'super'?"),
        ("super ~ c(X1, X2)", "Join blocks with '+'"),
        ("super ~ scale(X1)", "(X, scale=true)"),
        ("super ~ log(X1, base=2)", "log2(X)"),
        ("super ~ X1 + X4", "The data has 'X1', 'X2' and 'X3'"),
        ("super ~ X1 + v2_0", "(name = v2_0)"),
        ("super ~ . - v2_0", "* - v2_0"),
        ("super ~ . - 1", "intercept"),
    ],
)
def test_mistakes_in_formulas(spec, answer):
    assert_answer(refusal(simulate(), spec, rcpca.SpecError), answer)


@pytest.mark.parametrize(
    ("spec", "answer"),
    [
        ("y ~ .", "A(name = * - y)"),
        ("y ~ a + b - 1", "intercept"),
        ("y ~ 0 + a", "intercept"),
        ("y ~ a * b", "no interactions"),
        ("y ~ a:b", "no interactions"),
        ("y ~ a^2", "Add the computed column"),
        ("y ~ I(a^2)", "Add the computed column"),
        ("y ~ poly(a, 2)", "Add the computed column"),
        ("y ~ as.factor(a)", "factor(X)"),
        ("y ~ a + (1|b)", "no random effects"),
        ("cbind(y, a) ~ b", "(name = x1 + x2)"),
        ("y ~ a + wieght", "did you mean 'weight'?"),
        ("y ~ a + c", "The data has 'y', 'a', 'b' and 'weight'"),
    ],
)
def test_mistakes_on_a_flat_table(spec, answer):
    table = simulate(sizes=[4])["X1"].set_axis(["y", "a", "b", "weight"], axis=1)
    assert_answer(refusal(table, spec, rcpca.SpecError), answer)


@pytest.mark.parametrize(
    ("keywords", "answer"),
    [
        ({"scale": None}, "leave it out"),
        ({"scale_block": True}, "did you mean 'block_scale'?"),
        ({"block_scale": True}, "did you mean 'inertia'?"),
        ({"tau": [1, 0, 1]}, "goes in its term"),
        ({"tau": np.ones(3)}, "goes in its term"),
        ({"ncomp": [2, 2, 2]}, "the same number"),
        ({"folds": 10}, "the number of folds as cv"),
        ({"n_components": 2}, "did you mean 'ncomp'?"),
        ({"keepX": {"X1": [2]}}, "S(X, keep=20)"),
        ({"sparsity": [0.5, 0.5, 0.5]}, "S(X1, sparsity=0.5)"),
        ({"connection": 1 - np.eye(3)}, "X1 ~~ X2"),
        ({"scheme": lambda x: x**4}, "m=4"),
        ({"method": "RGCCA"}, "needs no method"),
        ({"Y": pd.Series([1, 2])}, "Put the response into the data"),
        ({"groups": pd.Series(["a", "b"])}, "Values go into the data"),
    ],
)
def test_mistakes_in_keywords(keywords, answer):
    assert_answer(refusal(simulate(), error=rcpca.SpecError, **keywords), answer)


def test_every_synonym_leads_to_a_valid_word():
    assert set(synonyms.OPTION_SYNONYMS.values()) <= set(OPTION_NAMES)
    assert {*synonyms.OPTION_SYNONYMS, *synonyms.OPTION_ADVICE}.isdisjoint(OPTION_NAMES)
    for option, table in synonyms.VALUE_SYNONYMS.items():
        template = "super ~ K(X, {})" if option == "kernel" else "super ~ . | {}"
        for value in set(table.values()) - {"pls"}:
            rcpca.parse(template.format(f"{option}={value}"))
