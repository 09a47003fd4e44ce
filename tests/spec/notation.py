"""An interpreter of the printed equations, in plain NumPy. Nothing here comes from rcpca.

Factors that stand side by side are multiplied, and a sum extends to the end of its term.
"""

import re
from functools import reduce

import numpy as np

TOKEN = re.compile(
    r"sum(?:_\([^)]*\)|_\w)?|\^(?:\(-1/2\)|\(m-2\)|-?[\d.]+)|[A-Za-z]+|1/2|[\d.]+|\S"
)


def multiply(left, right):
    return left * right if 1 in (left.size, right.size) else left @ right


def power(base, exponent):
    if base.size == 1:
        return base**exponent
    values, vectors = np.linalg.eigh(base)  # a metric, which may be singular
    kept = values > 1e-11 * values.max()
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


FUNCTIONS = {
    "cov": lambda a, b: a.T @ b / len(a),
    "var": lambda a: a.T @ a / len(a),
    "sign": np.sign,
    "trace": np.trace,
}


class Interpreter:
    """Evaluates text. `symbol(name, b, k)` returns the value of a symbol for the blocks b and k."""

    def __init__(self, symbol, taus):
        self.symbol = symbol
        self.taus = taus  # of the blocks that a sum runs over, by name

    def evaluate(self, text, b=None):
        self.tokens = [*TOKEN.findall(text), "end"]
        self.position = 0
        value = self.read_expression(b, None)
        assert self.peek() == "end", text
        return value

    def peek(self):
        return self.tokens[self.position]

    def take(self):
        self.position += 1
        return self.tokens[self.position - 1]

    def read_expression(self, b, k):
        value = self.read_term(b, k)
        while self.peek() == "+":
            self.take()
            value = value + self.read_term(b, k)
        return value

    def read_term(self, b, k, in_norm=False):
        factors = []
        while self.peek() not in ("end", ")", ",", "+") and not (in_norm and self.peek() == "|"):
            if self.peek().startswith("sum"):
                factors.append(self.read_sum(b))
            elif self.peek() == "/":
                self.take()
                factors.append(1 / self.read_factor(b, k))
            else:
                factors.append(self.read_factor(b, k))
        return reduce(lambda right, left: multiply(left, right), reversed(factors))

    def read_sum(self, b):
        names = list(self.taus)
        indices = {
            "sum": [(one, None) for one in names],
            "sum_A": [(one, None) for one in names if self.taus[one] == 1],
            "sum_B": [(one, None) for one in names if self.taus[one] == 0],
            "sum_k": [(b, other) for other in names],
            "sum_(k!=b)": [(b, other) for other in names if other != b],
            "sum_(b<k)": [(one, other) for one in names for other in names if one < other],
            "sum_(b,k)": [(one, other) for one in names for other in names],
        }[self.take()]
        start = self.position
        total = 0
        for one, other in indices:
            self.position = start
            total = total + self.read_term(one, other)
        return total

    def read_factor(self, b, k):
        token = self.take()
        if token == "|":
            value = np.linalg.norm(self.read_term(b, k, in_norm=True))
            assert self.take() == "|"
        elif token == "(":
            value = self.read_expression(b, k)
            assert self.take() == ")"
        elif token in FUNCTIONS:
            arguments = []
            while self.take() != ")":  # the bracket that opens, or a comma
                arguments.append(self.read_expression(b, k))
            value = FUNCTIONS[token](*arguments)
        elif token[0].isdigit():
            value = 0.5 if token == "1/2" else float(token)
        else:
            value = self.symbol(token, b, k)
        value = np.atleast_2d(value)
        if self.peek() == "'":
            self.take()
            return value.T
        if self.peek() == "^(m-2)":
            self.take()
            return value ** (self.symbol("m", b, k) - 2)
        if self.peek().startswith("^"):
            exponent = self.take()[1:]
            return power(value, -0.5 if exponent == "(-1/2)" else float(exponent))
        return value
