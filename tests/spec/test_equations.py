"""The printed problem and stationary equation are evaluated on the fitted scores and weights."""

import re

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests import paper
from tests.helpers import simulate
from tests.spec.notation import Interpreter

CATALOG = rcpca.catalog()


class Fit:
    """A fit in the symbols of the equations. `columns` replaces the Xb of some blocks."""

    def __init__(self, spec, data, columns=None):
        self.result = rcpca.fit(spec, data)
        self.model = self.result.model
        self.x = {name: paper.preprocess([data[name]])[0] for name in self.model.blocks}
        self.x |= columns or {}
        self.x["super"] = np.hstack(list(self.x.values()))
        self.link_weights = {}
        text = re.sub(r"[A-Z]\((\w+)[^)]*\)", r"\1", str(self.model).partition(" | ")[0])
        for formula in text.split("; "):
            left, right = re.split(" ~+ ", formula)
            for operand in right.split(" + "):
                weight, _, name = operand.rpartition("*")
                weight = float(weight or 1) * (2 if name == left else 1)
                self.link_weights[frozenset([left, name])] = weight

    def symbol(self, name, b, k):
        hub = self.model.response or "super"
        if name in ("n", "m"):
            return len(self.x["super"]) if name == "n" else self.model.options.m
        if name in ("cb", "cbk"):
            return self.link_weights.get(frozenset([b, k if name == "cbk" else hub]), 0.0)
        if name == "Y":
            name = "XY"
        block = {"": "super", "b": b, "k": k, "Y": hub}[name[1:]]
        x = self.x[block]
        values = {
            "X": lambda: x,
            "K": lambda: x @ x.T,
            "P": lambda: x @ np.linalg.pinv(x, rcond=1e-6),
            "M": lambda: paper.metric(x, self.result.tau[block]),
            "y": lambda: self.result.scores[block].to_numpy()[:, :1],
            "w": lambda: self.result.weights[block].to_numpy()[:, :1],
            "Y": lambda: self.result.scores[block].to_numpy(),
            "W": lambda: self.result.weights[block].to_numpy(),
        }
        return values[name[0]]()

    def evaluate(self, text, over, b=None):
        taus = {name: self.result.tau[name] for name in over}
        return Interpreter(self.symbol, taus).evaluate(text, b)

    @property
    def predictors(self):
        return [name for name in self.model.blocks if name != self.model.response]

    def measure_error(self, equation):
        """The largest relative distance between the two sides of an equation."""
        left, right = re.split(" [~=] ", equation)
        if left == "y":
            image = self.evaluate(right, self.predictors)
            return paper.angle(self.symbol("y", None, None)[:, 0], image[:, 0])
        errors = []
        for b in self.model.blocks:
            scores = self.symbol(left[:2], b, None)
            image = self.evaluate(right, self.model.blocks, b)
            factor = np.linalg.lstsq(scores, image, rcond=None)[0]
            errors.append(np.linalg.norm(image - scores @ factor) / np.linalg.norm(image))
            errors.append(np.linalg.norm(factor - factor.T) / np.linalg.norm(factor))
        return max(errors)

    def check_problem(self):
        """The criterion has the fit's value, and each block meets just the constraint for it."""
        criterion, constraints = self.model.problem.removeprefix("maximise ").split(" subject to ")
        has_hub = "Xk" not in criterion
        blocks = self.predictors if has_hub else self.model.blocks
        expected = (
            self.result.criterion.sum() if "Wb" in criterion else self.result.criterion.iloc[0]
        )
        assert self.evaluate(criterion, blocks).item() == pytest.approx(expected)
        constraints = constraints.split("; ")
        if has_hub:
            self.check_constraint(constraints.pop(), self.model.response or "super")
        constrained = []
        for text in constraints:
            constraint, _, names = text.partition(" for ")
            for b in re.findall(r"'(\w+)'", names) or blocks:
                self.check_constraint(constraint, b)
                constrained.append(b)
        assert sorted(constrained) == sorted(blocks)

    def check_constraint(self, text, b):
        tau = self.result.tau[b]
        left = text.split(" = ")[0].replace("(1-tau)", f"{1 - tau:.12f}")
        value = self.evaluate(left.replace("tau", f"{tau:.12f}"), [], b)
        np.testing.assert_allclose(value, np.eye(len(value)), atol=1e-8)


def make_data(sizes=(4, 3, 5)):
    *blocks, response = simulate(sizes=(*sizes, 2), seed=3).items()
    return dict(blocks), response[1]


@pytest.mark.parametrize("name", CATALOG.index)
def test_each_method_satisfies_its_equation_in_the_catalog(name):
    spec, equation = CATALOG.loc[name, ["spec", "equation"]]
    data, response = make_data({"pca": [4], "cca": [4, 3], "ifa": [4, 3]}.get(name, (4, 3, 5)))
    formula = spec.partition(" | ")[0]
    if name in ("mixed", "table3.3"):
        formula = "super ~ B(X2) + ."
    elif formula.startswith("A(Y)"):
        data["Y"] = response
    options = "scale=false, block_scale=none" + (", m=3" if "m-2" in equation else "")
    requested = rcpca.parse(f"{re.sub(r'[AB].[.].', '.', formula)} | method={name}, {options}")
    fit = Fit(requested, data)
    assert fit.measure_error(equation) < 1e-8
    assert requested.stationary_equation == fit.model.stationary_equation
    if "m-2" not in equation:
        assert requested.stationary_equation == equation


BLOCKS = [
    "A(.)",
    "B(.)",
    "R(., tau=0.3)",
    "A(X1) + B(X2) + A(X3)",
    "R(X1, tau=auto) + B(X2) + R(X3, tau=0.6)",
]
WEIGHTED = ["2*X1 + X2 + 0.5*X3", "3*B(X1) + B(.)", "3*B(X1) + ."]
CRITERIA = ["m=1", "m=1, signed=true", "m=1.5", "m=2", "m=3", "m=4"]
SCHEMES = ["scheme=centroid", "scheme=factorial", "scheme=wold"]
LINKS = [
    ". ~~ .",
    "B(.) ~~ .",
    "X1 ~~ B(X2); X2 ~~ R(X3, tau=0.5)",
    "X1 ~~ 2*X2 + X3; X2 ~~ 0.3*X3",
    "X1 ~~ X2 + X3 + X1",
    "X1 ~~ X2 + 0.5*X1; X2 ~~ 0.5*X2",
]


def check(spec, data):
    fit = Fit(spec, data)
    assert fit.measure_error(fit.model.stationary_equation) < 1e-8
    assert fit.measure_error(rcpca.parse(spec).stationary_equation) < 1e-8
    if "scheme" in spec:
        assert fit.model.problem is None
    else:
        fit.check_problem()


@pytest.mark.parametrize("tau_super", [0, 0.4, 1])
@pytest.mark.parametrize("terms", BLOCKS + WEIGHTED)
def test_a_superblock(terms, tau_super):
    data, _ = make_data()
    for rule in CRITERIA + (SCHEMES if terms in BLOCKS else []):
        check(f"super ~ {terms} | {rule}, tau_super={tau_super}", data)


@pytest.mark.parametrize("left", ["Y", "B(Y)", "R(Y, tau=0.5)"])
@pytest.mark.parametrize("terms", [*BLOCKS, *WEIGHTED, ".; . ~~ 0.1*.", "X1; X1 ~~ B(X2)"])
def test_a_response(left, terms):
    data, response = make_data()
    for rule in CRITERIA:
        check(f"{left} ~ {terms} | {rule}", data | {"Y": response})


@pytest.mark.parametrize("formulas", LINKS)
def test_links(formulas):
    for rule in CRITERIA:
        check(f"{formulas} | {rule}", make_data()[0])


@pytest.mark.parametrize("rule", ["m=2", "m=1, signed=true"])
@pytest.mark.parametrize("formulas", LINKS)
def test_simultaneous_components(formulas, rule):
    check(f"{formulas} | {rule}, ncomp=2, deflation=simultaneous", make_data()[0])


@pytest.mark.parametrize("terms", ["K(X1, gamma=0.1) + .", "K(X1, gamma=0.1, tau=0.2) + B(.)"])
def test_a_kernel_block_has_the_root_of_its_kernel_as_columns(terms):
    data, _ = make_data()
    x = data["X1"].to_numpy()
    centring = np.eye(len(x)) - 1 / len(x)
    kernel = centring @ np.exp(-0.1 * ((x[:, None] - x) ** 2).sum(axis=2)) @ centring
    for rule in ["m=2", "m=3, tau_super=0", "scheme=centroid"]:
        fit = Fit(f"super ~ {terms} | {rule}", data, {"X1": paper.root(kernel)})
        assert fit.measure_error(fit.model.stationary_equation) < 1e-7


def test_classes_are_their_indicators():
    data, _ = make_data()
    classes = pd.DataFrame({"kind": list("abc") * 10}, data["X1"].index)
    indicators = pd.get_dummies(classes).astype(float)
    for left in ["Y", "B(Y)"]:
        result = rcpca.fit(f"{left} ~ . | m=3", data | {"Y": classes})
        fit = Fit(f"{left} ~ . | m=3", data | {"Y": indicators})
        fit.result = result
        assert fit.measure_error(result.model.stationary_equation) < 1e-8


def test_the_equation_of_another_model_does_not_hold():
    fit = Fit("super ~ . | m=3, tau_super=0", make_data()[0])
    assert fit.model.stationary_equation == "y ~ sum |Xb'y| Kb y"
    for other in ["m=4, tau_super=0", "m=3", "m=3, tau_super=0, tau=0"]:
        assert fit.measure_error(rcpca.parse(f"super ~ . | {other}").stationary_equation) > 1e-3


def test_a_sparse_block_has_its_bound_and_no_equation():
    model = rcpca.parse("Y ~ S(X1, sparsity=0.5) + S(.) | keep=c(20, 10)")
    assert model.stationary_equation is None
    assert model.problem == (
        "maximise sum cov(Xb wb, Y wY)^2 subject to |wb| = 1 and |wb|_1 <= 0.5 sqrt(J) for 'X1'; "
        "|wb| = 1 and |wb|_0 <= c(20, 10) for the other blocks; |wY| = 1"
    )


def test_a_bare_name_within_the_dot_has_its_mode():
    model = rcpca.parse("B(Y) ~ B(.); X1 ~~ X2")
    assert model.problem.endswith("subject to var(Xb wb) = 1")
