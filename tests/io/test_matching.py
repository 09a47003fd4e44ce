"""Matching the rows of several sheets by position."""

import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_same_table, table


def test_sheets_by_position(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pd.ExcelWriter("t.xlsx") as book:
        table().to_excel(book, sheet_name="a")
        table(prefix="w").to_excel(book, sheet_name="b", index=False)
        table()[::-1].to_excel(book, sheet_name="c")
    expected = pd.concat({"a": table(), "b": table(prefix="w")}, axis=1)
    assert_same_table(rcpca.read("t.xlsx", sheet=["a", "b"], by_position=True), expected)
    with pytest.raises(rcpca.DataError, match="by_position=True"):
        rcpca.read("t.xlsx", sheet=["a", "b"])
    with pytest.raises(rcpca.DataError, match="same row labels in another order"):
        rcpca.read("t.xlsx", by_position=True)
