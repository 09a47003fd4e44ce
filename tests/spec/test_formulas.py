"""The language of sparse terms, responses and links."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rcpca
from tests.helpers import assert_canonical, assert_mentions, marked, refusal, simulate


@pytest.mark.parametrize(
    ("spec", "canonical"),
    [
        ("Y~S(X1,keep=2e1)+S(.,sparsity=.5)", "Y ~ S(X1, keep=20) + S(., sparsity=0.5)"),
        ("super ~ S(g = a:c) | keep=3", "super ~ S(g = a:c) | keep=3"),
        ("super~2*X1+1*X2+1e-3 # light\n*B(X3)", "super ~ 2*X1 + X2 + 0.001*B(X3)"),
        ("B(Y)~.", "B(Y) ~ ."),
        ("X1~~X2+X3;X2~~B(X3)", "X1 ~~ X2 + B(X3); X2 ~~ X3"),
        ("A(X1) ~~ X2; X3 ~~ A(X1)", "A(X1) ~~ X2; X3 ~~ X1"),
        ("X1 ~~ 0.5*X1", "X1 ~~ 0.5*X1"),
        (". ~~ S(., keep=2) - X5", "S(., keep=2) - X5 ~~ ."),
        (". - X5 ~~ . - X5", ". - X5 ~~ ."),
        ("X1 ~~ .1*X2; (Y = a + b) ~ X1 + X2", "X1 ~~ 0.1*X2; (Y = a + b) ~ X1 + X2"),
        ("S ~ S(2) + 2*3 + 1e3", "S ~ S(2) + 2*3 + 1e3"),
        (". ~~ . | signed=TRUE, m=1", ". ~~ . | m=1, signed=true"),
    ],
)
def test_canonical_form(spec, canonical):
    assert_canonical(spec, canonical)


@pytest.mark.parametrize(
    ("spec", "fault", "advice"),
    [
        ("Y ~ S(X, keep=0)", "0", "whole number >= 1"),
        ("Y ~ S(X, sparsity=2)", "2", "from 0 to 1"),
        ("Y ~ S(X, keep=2, sparsity=1)", "sparsity=1", "give one"),
        ("Y ~ S(X) | keep=2, sparsity=1", "sparsity=1", "Give only one"),
        ("Y ~ S(X, tau=0.5)", "tau=0.5", "fixes tau"),
        ("Y ~ A(X, keep=2)", "keep=2", "write S(...)"),
        ("Y ~ S(X, kep=2)", "kep=2", "did you mean 'keep'?"),
        ("Y ~ s(X)", "s", "did you mean 'S'?"),
        ("Y ~ X | keep=2", "keep=2", "this spec has none"),
        ("Y ~ S(X, keep=1) | keep=2", "keep=2", "has its own"),
        ("super ~ S(X) | deflation=loading", "deflation=loading", "would not be sparse"),
        ("super ~ S(X) | method=mcoa", "method=mcoa", "would not be sparse"),
        ("super ~ S(X) | scheme=wold", "S(X)", "no criterion"),
        ("super ~ 2*X | scheme=wold", "2*X", "no criterion"),
        ("Y ~ X; Z ~ X", "Z ~ X", "at most one '~'"),
        ("super ~ X + Z; X ~~ Z", "X ~~ Z", "stands alone"),
        ("X ~~ super", "super", "only on the left"),
        ("B(super) ~ X", "B(super)", "tau_super"),
        (". ~ X", ". ~ X", "not '.'"),
        ("Y + Z ~ X", "Z", "(Y = y1 + y2)"),
        ("Y ~ Y + X", "Y", "is the response"),
        ("Y ~ X; X ~~ Y", "Y", "is the response"),
        ("X ~~ Z; Z ~~ 2*X", "2*X", "given twice"),
        ("X ~~ Z; U ~~ V", "U ~~ V", "two analyses"),
        ("A(X) ~~ Z; B(X) ~~ U", "B(X)", "differs from A(X)"),
        ("X ~~ 0*Z", "0", "above 0"),
        ("X ~~ -1*Z", "-1", "above 0"),
        ("2*X ~~ Z", "2*X", "on the right"),
        ("X ~~ w*Z", "*", "0.5*X2"),
        ("X ~~ Z ~~ U", "~", "Join formulas with ';'"),
        ("X ~~ Z | m=1; Z ~~ U", ";", "after the last formula"),
        ("X ~~ Z | signed=true", "signed=true", "m=1"),
        ("X ~~ Z | tau_super=0", "tau_super=0", "no superblock"),
        ("Y ~ Z | scheme=centroid", "scheme=centroid", "1 is the centroid scheme"),
        ("X ~~ Z | deflation=global", "deflation=global", "block or loading"),
        ("Y ~ Z | deflation=own", "deflation=own", "global or block"),
        ("super ~ . | method=sumcov", "method=sumcov", ". ~~ ."),
        (". ~~ . | method=mbpls", "method=mbpls", "Y ~ ."),
        (". ~~ . | method=sabscor, signed=true", "signed=true", "contradicts"),
        ("B(Y) ~ . | method=mbpcaiv", "B(Y)", "response is in Mode A"),
    ],
)
def test_errors_point_at_the_fault(spec, fault, advice):
    with pytest.raises(rcpca.SpecError) as caught:
        rcpca.parse(spec)
    assert_mentions(caught.value, advice)
    assert marked(caught.value) == fault


@pytest.mark.parametrize(
    ("spec", "spelled"),
    [
        ("X2 ~ .", "A(X2) ~ A(X1) + A(X3) + A(X4)"),
        (". - X4 ~~ 2*.", "A(X1) ~~ 2*A(X2) + 2*A(X3); X2 ~~ 2*X3"),
        ("X1 ~~ X2; X2 ~~ B(.)", "A(X1) ~~ A(X2); X2 ~~ B(X3) + B(X4)"),
        (". ~~ X3", "A(X1) ~~ A(X3); A(X2) ~~ X3; A(X4) ~~ X3"),
        ("X1 ~ X2 + X3; . ~~ 0.1*.", "A(X1) ~ A(X2) + A(X3); X2 ~~ 0.1*X3"),
        ("X1 ~ B(.) - X4; X2 ~~ A(X3)", "A(X1) ~ B(X2) + A(X3); X2 ~~ X3"),
        (". - X3 - X4 ~~ .; B(X1) ~~ X1", "B(X1) ~~ A(X2); X1 ~~ X1"),
        (
            "X1 ~ S(X2, sparsity=0.9) + S(X3) | keep=1",
            "A(X1) ~ S(X2, sparsity=0.9) + S(X3, keep=1)",
        ),
        (
            "X1 ~~ X2 | method=sumcov-1",
            "A(X1) ~~ A(X2); X1 ~~ 0.5*X1; X2 ~~ 0.5*X2 | m=1, signed=true",
        ),
        ("X1 ~ X2 | method=mbpcaiv", "A(X1) ~ B(X2) | m=2"),
    ],
)
def test_what_the_dot_the_options_and_a_method_stand_for(spec, spelled):
    model = rcpca.fit(spec, simulate(sizes=(2, 2, 2, 2))).model
    assert str(model) == spelled
    assert rcpca.parse(spelled) == model


@pytest.mark.parametrize(
    ("spec", "says"),
    [
        ("X1 ~ S(X2)", "needs to know how sparse"),
        ("X1 ~ S(X3, sparsity=0.44)", "at least 1/sqrt(5), which selects one of them. Use 0.448"),
        ("X1 ~ S(X3) | sparsity=0", "at least 1/sqrt(5)"),
        ("supper ~ .", "did you mean 'super'?"),
        (". ~~ .; X1 ~~ X2", "given twice"),
        ("X1 ~ X2; . ~~ .", "fewer than two blocks"),
        ("X1 ~~ X2; X2 ~~ X3 | method=sumcov", "links every two blocks"),
        (". ~~ . | method=ifa", "takes 2 blocks, not 3"),
    ],
)
def test_what_shows_only_on_the_data(spec, says):
    assert_mentions(refusal(simulate(), spec, rcpca.SpecError), says)


def test_defaults_follow_the_design_and_a_keyword_replaces_the_bounds():
    specs = ["super ~ .", "Y ~ .", ". ~~ .", ". ~~ . | method=maxbet"]
    models = list(map(rcpca.parse, specs))
    assert [m.options.deflation for m in models] == ["global", "global", "block", "loading"]
    assert [m.response for m in models] == [None, "Y", None, None]
    for spec in ("X1 ~ S(X3, sparsity=0.6)", "X1 ~ S(X3) | sparsity=0.6"):
        assert str(rcpca.fit(spec, simulate(), keep=2).model) == "A(X1) ~ S(X3, keep=2)"


NAMES = ["a", "b", "`c d`", "2", "S", "."]
FORMS = ["{}", "{}", "A({})", "S({}, keep=2)", "S({})", "R({}, tau=auto)"]
terms = st.builds(str.format, st.sampled_from(FORMS), st.sampled_from(NAMES))
partners = st.builds("{}{}".format, st.sampled_from(["", "", "0.1*", "1e-05*", "3*"]), terms)
formulas = st.builds(
    lambda left, tilde, right: left + tilde + "+".join(right),
    terms,
    st.sampled_from(["~", "~~", "~~"]),
    st.lists(partners, min_size=1, max_size=2),
)
soup = st.lists(st.sampled_from([*"~~;*+-.| ()", "~~", "S(", "0.5", "X", "keep=2"])).map("".join)


@settings(max_examples=500)
@given(st.lists(formulas, min_size=1, max_size=2).map(";".join) | soup)
def test_any_design_prints_as_what_it_parses_from_or_is_refused(spec):
    try:
        model = rcpca.parse(spec)
    except rcpca.SpecError as error:
        message = str(error)
    else:
        assert rcpca.parse(str(model)) == model
        return
    assert message.endswith("^")
