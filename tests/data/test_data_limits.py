"""Data that would exceed the memory."""

import numpy as np
import pandas as pd

from tests.helpers import assert_mentions, refusal


def test_indicators_count_towards_the_memory(monkeypatch):
    monkeypatch.setattr("rcpca._memory.available_memory", lambda: 10**9)
    groups = pd.Series(np.arange(100_000) % 5000).astype("category")
    assert_mentions(refusal({"a": groups}), "5,000 of them indicators", "1.0 GB is available")
