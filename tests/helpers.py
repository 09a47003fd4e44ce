"""Data and assertions that several test files use."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import rcpca

DEFLATIONS = ["global", "block", "loading", "own", "super"]
AWKWARD = ["<script>", "a|b", "50%_x", "$x^$", "=1+1"]


def awkward_data():
    """Blocks, columns and rows whose names mean something in HTML, Markdown, LaTeX or Excel."""
    rows = [*AWKWARD, "_under", "\\input{x}", "007", "[1]", "*a*"]
    blocks = simulate(len(rows), [5] * 5).values()
    pairs = zip(AWKWARD, blocks, strict=True)
    return {name: x.set_axis(rows).set_axis(AWKWARD, axis=1) for name, x in pairs}


def simulate(n=30, sizes=(4, 3, 5), seed=0, strength=1.0):
    """Labelled blocks X1, X2, ... that share two factors."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n, 2)) * [strength, 0.6 * strength]
    rows = pd.Index([f"r{i}" for i in range(n)])
    return {
        f"X{b}": pd.DataFrame(
            factors @ rng.normal(size=(2, size)) + rng.normal(size=(n, size)),
            rows,
            [f"v{b}_{j}" for j in range(size)],
        )
        for b, size in enumerate(sizes, 1)
    }


def spec_for(names, taus):
    return "super ~ " + " + ".join(f"R({b}, tau={t})" for b, t in zip(names, taus, strict=True))


def column(table, h=0):
    return table.to_numpy()[:, h]


def assert_same_scores(one, other, tolerance=1e-9):
    one, other = (getattr(scores, "scores", scores) for scores in (one, other))
    assert len(one) == len(other)
    for ours, theirs in zip(one.values(), other.values(), strict=True):
        size = np.abs(theirs.to_numpy()).max()
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * size)


def refusal(data, spec="super ~ .", error=rcpca.DataError, **options):
    """The message with which a fit is refused."""
    with pytest.raises(error) as caught:
        rcpca.fit(spec, data, **options)
    return str(caught.value)


def assert_mentions(text, *parts):
    flowing = " ".join(str(text).split())
    for part in parts:
        assert part in flowing


def assert_canonical(spec, canonical):
    model = rcpca.parse(spec)
    assert str(model) == canonical
    assert rcpca.parse(canonical) == model
    assert hash(rcpca.parse(canonical)) == hash(model)


def marked(message):
    """The part of a SpecError's spec that has carets under it."""
    *_, line, carets = str(message).split("\n")
    return line[carets.index("^") : len(carets)]


def read_workbook(*arguments, **options):
    return pd.read_excel(*arguments, engine="openpyxl", **options)


# For tests whose data is so small or so sparse that one row may well make a component.
allow_dominant_rows = pytest.mark.filterwarnings("ignore:Rows? .* of the variance of")

# For tests that give a column twice on purpose.
allow_copies = pytest.mark.filterwarnings(
    "ignore:Blocks that hold the same column", "ignore:The response is among its own predictors"
)


def table(n=20, p=4, prefix="v", seed=0):
    """Rows s0, s1, ... of numbers that a text file holds exactly."""
    values = np.random.default_rng([seed, *prefix.encode()]).normal(size=(n, p)).round(3)
    return pd.DataFrame(values, [f"s{i}" for i in range(n)], [f"{prefix}{j}" for j in range(p)])


def assert_same_table(actual, expected):
    assert list(actual.index) == list(expected.index)
    assert list(actual.columns) == list(expected.columns)
    np.testing.assert_allclose(actual.to_numpy(dtype=float), expected.to_numpy(dtype=float))


def scaled_like(probabilities, peer, x):
    """A discriminant analysis's probabilities, with the slope and intercepts of two given rows."""
    logits = np.log(np.asarray(probabilities)[:2])
    scores = peer.decision_function(x)[:2]
    slope = np.ptp(logits[1] - logits[0]) / np.ptp(scores[1] - scores[0])
    intercepts = logits[0] - slope * scores[0]
    return lambda rows: softmax(slope * peer.decision_function(rows) + intercepts, axis=1)
