import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rcpca
from tests.helpers import assert_canonical, assert_mentions, marked, refusal, simulate


@pytest.mark.parametrize(
    ("spec", "canonical"),
    [
        ("super~A(X1)+B(X2)+X4", "super ~ A(X1) + B(X2) + X4"),
        ("super ~ R(X, tau=.30) + R(Y,tau=auto)", "super ~ R(X, tau=0.3) + R(Y, tau=auto)"),
        ("super ~ R(X, tau=1) + R(Y, tau=0)", "super ~ A(X) + B(Y)"),
        ("super ~ . - X5 + B(X2)", "super ~ . - X5 + B(X2)"),
        ("super ~ A(. - X5) + B(X2) - X6", "super ~ A(.) - X5 - X6 + B(X2)"),
        ("super ~ R(., tau=0.5)", "super ~ R(., tau=0.5)"),
        ("super ~ (agri=a:c)+(X)", "super ~ (agri = a:c) + X"),
        ("super ~ A(agri=gini+farm)", "super ~ A(agri = gini + farm)"),
        ("super ~ B(g = a : c + gene_*-gene_7)", "super ~ B(g = a:c + gene_* - gene_7)"),
        ("super ~ A(g = `NIR `* + `a*`)", "super ~ A(g = `NIR `* + `a*`)"),
        ("super ~ A(`NIR (raw)`) + `a``b` + `c`", "super ~ A(`NIR (raw)`) + `a``b` + c"),
        ("super ~ A + B(B) + R + m + tau | m=3", "super ~ A + B(B) + R + m + tau | m=3"),
        ("super ~ Odor.Intensity + größe + 基因", "super ~ Odor.Intensity + größe + 基因"),
        ("super ~ X # note\n + `#1`\n | scale=TRUE, m=4.0", "super ~ X + `#1` | m=4, scale=true"),
        ("super ~ . | max_iter=1e4, method=cpca-4", "super ~ . | method=cpca-4, max_iter=10000"),
    ],
)
def test_canonical_form(spec, canonical):
    assert_canonical(spec, canonical)


@pytest.mark.parametrize(
    ("spec", "fault", "advice"),
    [
        ("super ~ A(X1) B(X2)", "B", "Join terms with '+'"),
        ("super ~ A(X1", "", "Close the parenthesis"),
        ("super ~ `X1", "`", "Close the backtick"),
        ("super ~ X | method='hpca'", "'", "no quotes"),
        ("super ~ X | m=4, tau_supper=0", "tau_supper", "did you mean 'tau_super'?"),
        ("super ~ X | m=4, m=2", "m=2", "given twice"),
        ("super ~ X | m=0.5", "0.5", "a number >= 1"),
        ("super ~ X | m=nan", "nan", "a number >= 1"),
        ("super ~ X | tau=2", "2", "from 0 to 1"),
        ("super ~ R(X, tau=-1)", "-1", "from 0 to 1"),
        ("super ~ X | ncomp=1.5", "1.5", "whole number"),
        ("super ~ X | tol=0", "0", "above 0"),
        ("super ~ X | deflation=blok", "blok", "did you mean 'block'?"),
        ("super ~ X | scale=yes", "yes", "true or false"),
        ("super ~ A(X1) + B(X1)", "X1", "named twice"),
        ("super ~ . + A(.)", "A(.)", "used twice"),
        ("super ~ A(super)", "super", "another name"),
        ("super ~ C(X)", "C", "A(X), B(X), R(X, tau=0.5), S("),
        ("super ~ R(X)", "R(X)", "needs a tau"),
        ("super ~ A(X, tau=0.3)", "tau=0.3", "write R("),
        ("super ~ X - Y", "Y", "no '.'"),
        ("super ~ X | scheme=wold, m=2", "m=2", "takes no m"),
        ("super ~ X | scheme=wold, starts=2", "starts=2", "remove starts"),
        ("super ~ X +\n\t基因 + Y | m=0", None, "a number >= 1"),
    ],
)
def test_errors_point_at_the_fault(spec, fault, advice):
    with pytest.raises(rcpca.SpecError) as caught:
        rcpca.parse(spec)
    assert_mentions(caught.value, advice)
    if fault is None:  # each of the two Chinese characters takes two columns
        line, carets = str(caught.value).split("\n")[-2:]
        assert carets.index("^") == line.index("0") + 2
    else:
        assert marked(caught.value) == fault


def test_errors_are_value_errors_and_pickle():
    with pytest.raises(ValueError, match="m must be") as caught:
        rcpca.parse("super ~ X | m=0")
    assert isinstance(caught.value, rcpca.RcpcaError)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_model_is_frozen():
    model = rcpca.parse("super ~ X | m=4")
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.blocks = ()
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.options.m = 2


def test_long_specs():
    spec = "super ~ " + " + ".join(f"A(block{b})" for b in range(2000))
    assert len(rcpca.parse(spec).blocks) == 2000
    with pytest.raises(rcpca.SpecError) as caught:
        rcpca.parse(spec.replace("A(block1000)", "C(block1000)"))
    assert marked(caught.value) == "C"
    assert max(map(len, str(caught.value).split("\n"))) <= 100
    with pytest.raises(rcpca.SpecError, match="1 MB"):
        rcpca.parse("super ~ " + "X + " * 300_000 + "Y")


def test_keywords_override_and_are_checked_alike():
    data = simulate()
    model = rcpca.parse("super ~ . | m=4")
    fitted = rcpca.fit(model, data, m=np.int64(3), scale=np.True_).model
    assert str(fitted) == "super ~ A(X1) + A(X2) + A(X3) | m=3, scale=true"
    assert model.options.m == 4
    assert marked(refusal(data, error=rcpca.SpecError, m=0.5)) == "0.5"
    assert marked(refusal(data, error=rcpca.SpecError, ncomp=True)) == "True"
    assert "did you mean 'ncomp'?" in refusal(data, error=rcpca.SpecError, n_comp=2)
    assert "spec comes first" in refusal("super ~ .", data, rcpca.SpecError)


quoted = st.text(max_size=6).map(lambda text: "`" + text.replace("`", "``") + "`")
names = quoted | st.from_regex(r"[A-Za-zé0-9_][\w.]{0,3}", fullmatch=True)
taus = st.sampled_from(["auto", "ledoit_wolf"]) | st.floats(0, 1).map(repr)
columns = st.one_of(
    names, st.builds("{}:{}".format, names, names), st.builds("{}*{}".format, names, names)
)


@st.composite
def specs(draw):
    terms = []
    for position, name in enumerate(draw(st.lists(st.text(max_size=4), min_size=1, unique=True))):
        block = "." if position == 1 else "`" + name.replace("`", "``") + "`"
        form = draw(st.sampled_from(["{}", "A({})", "B({})", f"R({{}}, tau={draw(taus)})"]))
        if block != "." and form != "{}" and draw(st.booleans()):
            block += f" = {draw(columns)} {draw(st.sampled_from('+-'))} {draw(columns)}"
        terms.append(form.format(block) + (" - `not this`" if block == "." else ""))
    values = {
        "m": st.floats(1, 1e300).map(repr),
        "tau_super": taus,
        "seed": st.integers(0, 2**80),
        "scale": st.sampled_from(["TRUE", "false"]),
    }
    options = draw(st.fixed_dictionaries({}, optional=values))
    settings = ",".join(f"{name}={value}" for name, value in options.items())
    return "super ~ " + "+".join(terms) + (f"|{settings}" if options else "")


@given(specs())
def test_printing_and_parsing_round_trip(spec):
    model = rcpca.parse(spec)
    assert rcpca.parse(str(model)) == model
    assert str(rcpca.parse(str(model))) == str(model)


PIECES = [*"~+-|=,():*`.# \nABR\ud800", "super", "X", "m", "tau", "1e999", "0.5", "method", "mfa"]
soup = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)


@settings(max_examples=400)
@given(st.sampled_from(["", "super ~ ", "super ~ A(", "super ~ X | "]), st.text() | soup)
def test_no_text_raises_anything_but_a_spec_error(start, text):
    try:
        model = rcpca.parse(start + text)
    except rcpca.SpecError as error:
        message = str(error)
    else:
        assert rcpca.parse(str(model)) == model
        return
    assert message.endswith("^")


@pytest.mark.parametrize(
    "spec",
    [
        "super ~ K(., kernel=braycurtis, rank=9, tau=0.5) | groups=`a b`, row_weights=w",
        "Y ~ K(X, gamma=0.25, scale=true) + (Z, block_scale=inertia) | adjust=age + sex",
    ],
)
def test_kernels_and_covariates_survive_a_round_trip_through_text(spec):
    model = rcpca.parse(spec)
    assert rcpca.parse(str(model)) == model
    assert_mentions(model, *spec.partition("| ")[2].split(", "))
