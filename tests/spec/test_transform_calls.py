"""The grammar of transforms."""

import pytest

import rcpca
from tests.helpers import assert_canonical, assert_mentions, assert_same_scores, simulate


@pytest.mark.parametrize(
    ("spec", "canonical"),
    [
        ("super~log(X)+B(snv(nir))", "super ~ log(X) + B(snv(nir))"),
        ("super ~ clr(. - X, offset=1.0)", "super ~ clr(., offset=1) - X"),
        (
            "y ~ S(top(log2(cpm(rna),offset=1),n=2e3),keep=20)",
            "y ~ S(top(log2(cpm(rna), offset=1), n=2000), keep=20)",
        ),
        ("super ~ A(log(genes=gene_*-gene_7))", "super ~ A(log(genes = gene_* - gene_7))"),
        ("super ~ (log(g = a:b))", "super ~ log(g = a:b)"),
        ("super ~ (sqrt(X),scale=pareto)", "super ~ (sqrt(X), scale=pareto)"),
        ("super ~ savgol(X, deriv=1, window=7)", "super ~ savgol(X, window=7, deriv=1)"),
        ("super ~ missing(X, value=-9.5)", "super ~ missing(X, value=-9.5)"),
        ("log(log) ~~ 2*top; top ~~ log(clr)", "log(log) ~~ 2*top; top ~~ log(clr)"),
        (
            "factor(y) ~ . | adjust=factor( `a b` )+age",
            "factor(y) ~ . | adjust=factor(`a b`) + age",
        ),
    ],
)
def test_a_model_prints_as_a_spec_that_parses_to_it(spec, canonical):
    assert_canonical(spec, canonical)


@pytest.mark.parametrize(
    ("spec", "marked", "words"),
    [
        ("super ~ lgo(X)", "lgo", "did you mean 'log'?"),
        ("super ~ A(Clr(X))", "Clr", "did you mean 'clr'?"),
        ("super ~ log(X, ofset=1)", "ofset", "did you mean 'offset'?"),
        ("super ~ snv(X, n=1)", "n", "nor any other"),
        ("super ~ log(X, keep=3)", "keep", "S(log(X), keep=...)"),
        ("super ~ log(X, scale=true)", "scale", "(log(X), scale=...)"),
        ("super ~ log(X, offset=1, offset=2)", "offset=2", "given twice"),
        ("super ~ prevalent(X, share=20)", "20", "from 0 to 1"),
        ("super ~ top(X, 50)", ")", "top(X, n=500)"),
        ("super ~ log(X + 1)", "+", "log(X, offset=1)"),
        ("super ~ log1p(X)", "log1p", "log(X, offset=1)"),
        ("super ~ savgol(X, window=4)", "savgol(X, window=4)", "window=5"),
        ("super ~ log(A(X))", "A", "A(log(X))"),
        ("super ~ A(g = log(a))", "(", "log(name = x1 + x2)"),
        ("super ~ savgol(X, deriv=3)", "savgol(X, deriv=3)", "deriv <= order < window"),
        ("super ~ log(factor(X))", "factor(X)", "gives categories"),
        ("super ~ X | adjust=log(age)", "log(age)", "only factor(NAME)"),
        ("super ~ X | scale=paretto", "paretto", "did you mean 'pareto'?"),
        ("log(super) ~ X", "log(super)", "takes no mode"),
        ("super ~ " + "sqrt(" * 10 + "log(X" + ")" * 11, "log", "nested 10 deep"),
    ],
)
def test_errors_point_at_the_fault(spec, marked, words):
    with pytest.raises(rcpca.SpecError) as caught:
        rcpca.parse(spec)
    *_, line, carets = str(caught.value).splitlines()
    assert line[carets.index("^") : len(carets)] == marked
    assert_mentions(caught.value, words)


def test_any_depth_is_an_error_and_no_crash():
    with pytest.raises(rcpca.SpecError, match="nested 10 deep"):
        rcpca.parse("super ~ " + "log(" * 5000 + "X" + ")" * 5000)


def test_a_block_may_have_the_name_of_a_transform():
    data = simulate(sizes=(3, 3))
    renamed = dict(zip(["log", "top"], data.values(), strict=True))
    assert_same_scores(rcpca.fit("super ~ log + A(top)", renamed), rcpca.fit("super ~ .", data))
