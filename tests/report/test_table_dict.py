"""The dicts of tables print as tables, and are otherwise plain dicts."""

import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import awkward_data, simulate

NAMES = ["scores", "weights", "selected", "loadings", "partial_scores", "completed"]


def test_each_table_is_printed_whole_under_its_key():
    data = simulate()
    result = rcpca.fit("X1 ~ .", data)
    grouped = rcpca.fit("super ~ . | groups=g", data | {"g": data["X1"].iloc[:, 0] > 0})
    dicts = [getattr(result, name) for name in NAMES]
    dicts += [result.transform(data), result.inverse_transform(), grouped.group_loadings]
    for tables in dicts:
        assert str(tables) == "\n\n".join(f"[{key!r}]\n{table}" for key, table in tables.items())
        assert tables._repr_html_().count("<table") == len(tables)


def test_it_is_a_dict():
    scores = rcpca.fit("super ~ .", simulate()).scores
    assert scores == dict(scores)
    copy = pickle.loads(pickle.dumps(scores))
    pd.testing.assert_frame_equal(pd.concat(copy), pd.concat(dict(scores)))


@pytest.mark.parametrize("as_html", [True, False])
def test_labels_stay_text(as_html):
    data = {f"{name}\x1b": x.add_prefix("\x1b") for name, x in awkward_data().items()}
    loadings = rcpca.fit("super ~ .", data).loadings
    with pd.option_context("display.notebook_repr_html", as_html):
        assert "<script" not in loadings._repr_html_()
        assert "&lt;script&gt;" in loadings._repr_html_()
    assert "\x1b" not in repr(loadings)


def test_many_tables_are_cut_but_for_the_consensus():
    text = repr(rcpca.fit("super ~ .", simulate(sizes=[2] * 30)).weights)
    assert "['X11']" in text
    assert "['X12']" not in text
    assert "['super']" in text
    assert text.endswith("the first 11 and the last of 31 tables.")


def test_dask_scores_can_be_computed_together():
    data = {name: da.from_array(x.to_numpy()) for name, x in simulate().items()}
    scores = rcpca.fit("super ~ .", data).scores
    (computed,) = dask.compute(scores)
    expected = rcpca.fit("super ~ .", simulate()).scores["super"]
    assert isinstance(computed["super"], pd.DataFrame)
    np.testing.assert_allclose(computed["super"], expected)
