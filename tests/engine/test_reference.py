import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca

DATA = Path(__file__).parents[1] / "fixtures"
CASES = [json.loads(line) for line in (DATA / "cases.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_case(case):
    if case["data"] == "poison":
        table = pd.read_csv(DATA / "poison.csv", index_col=0)
        data = {name: table[columns] for name, columns in case["blocks"].items()}
    else:
        data = rcpca.datasets.load(case["data"])
        assert {name: list(block) for name, block in data.items()} == case["blocks"]
    result = rcpca.fit(case["spec"], data)
    for quantity, values in case["expected"].items():
        expected = np.array(values)
        if quantity == "scores":
            actual = result.scores["super"].to_numpy()
            actual = actual * np.sign((actual * expected).sum(axis=0))
        else:
            actual = getattr(result, quantity).to_numpy()
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-7 * np.abs(expected).max())
    assert result.stationary_residuals.to_numpy().max() <= 1e-10
