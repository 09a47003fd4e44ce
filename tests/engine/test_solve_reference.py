"""Fits against stored reference values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca

DATA = Path(__file__).parents[1] / "fixtures"
LINES = (DATA / "cases.jsonl").read_text() + (DATA / "designs.jsonl").read_text()
CASES = [json.loads(line) for line in LINES.splitlines()]


def assert_close(actual, values, up_to_sign=False):
    actual = actual.to_numpy()
    expected = np.array(values)
    if up_to_sign:
        actual = actual * np.sign((actual * expected).sum(axis=0))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_case(case):
    if case["data"] == "poison":
        table = pd.read_csv(DATA / "poison.csv", index_col=0)
        data = {name: table[columns] for name, columns in case["blocks"].items()}
    else:
        data = rcpca.datasets.load(case["data"])
        assert {name: list(data[name]) for name in case["blocks"]} == case["blocks"]
    result = rcpca.fit(case["spec"], {name: data[name] for name in case["blocks"]})
    for quantity, values in case["expected"].items():
        if quantity.endswith("scores"):
            for name, scores in ({"super": values} if quantity == "scores" else values).items():
                assert_close(result.scores[name], scores, up_to_sign=True)
        else:
            assert_close(getattr(result, quantity), values)
    assert result.stationary_residuals.to_numpy().max() <= 1e-10
