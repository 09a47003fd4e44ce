"""Matching the rows of blocks by label, and of external variables with a fit."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import (
    allow_copies,
    assert_mentions,
    assert_same_scores,
    refusal,
    simulate,
    table,
)


@pytest.fixture
def data():
    return simulate(12, (4, 3))


def test_rows_are_matched_by_label_in_the_first_blocks_order(data):
    result = rcpca.fit("super ~ .", data | {"X2": data["X2"].iloc[::-1]})
    assert_same_scores(result, rcpca.fit("super ~ .", data))
    assert result.scores["X2"].index.equals(data["X1"].index)


def test_an_array_takes_the_labels_of_the_other_blocks(data):
    result = rcpca.fit("super ~ .", data | {"X1": data["X1"].to_numpy()})
    assert result.scores["super"].index.equals(data["X2"].index)
    unclear = data | {"X2": data["X2"].iloc[::-1], "X3": np.eye(12)}
    assert_mentions(refusal(unclear), "'X3' has no row labels")
    assert_mentions(refusal(data | {"X2": np.eye(11)}), "11 rows", "has 12")


def test_absent_rows_are_an_error_or_are_dropped(data):
    uneven = {"X1": data["X1"].drop("r1"), "X2": data["X2"].drop(["r7", "r9"])}
    parts = [
        "'r1' is missing from block 'X1'",
        "'r7' and 'r9' are missing from block 'X2'",
        "na=drop",
    ]
    assert_mentions(refusal(uneven), *parts)
    result = rcpca.fit("super ~ . | na=drop", uneven)
    shared = {b: x.drop(["r1", "r7", "r9"]) for b, x in data.items()}
    assert_same_scores(result, rcpca.fit("super ~ .", shared))
    assert_mentions(result.summary(), "3 rows of 12 dropped")


def test_duplicate_labels_are_allowed_unless_rows_must_be_matched(data):
    repeated = {b: x.set_axis(list("aabbccddeeff")) for b, x in data.items()}
    assert_same_scores(rcpca.fit("super ~ .", repeated), rcpca.fit("super ~ .", data))
    assert_mentions(refusal(repeated | {"X2": repeated["X2"].iloc[::-1]}), "repeats the label 'a'")


@pytest.mark.parametrize("na", ["error", "drop", "impute"])
@pytest.mark.parametrize(
    ("change", "expected_text"),
    [
        (lambda x: x.T, "'X2' looks transposed"),
        (lambda x: x.to_numpy().T, "'X2' looks transposed"),
        (lambda x: x.rename({"r3": "R3"}), "differ only in case"),
        (lambda x: x.rename({"r3": "r3 "}), "differ only in spaces"),
        (lambda x: x.rename({"r3": "r 3"}), "differ only in spaces"),
        (lambda x: x.reset_index(drop=True), "'X2' has the default index"),
        (lambda x: x.rename(lambda label: "x" + label), "share no row"),
        (lambda x: x.rename({"r3": None}), "a row with no label"),
    ],
)
def test_labels_that_nearly_match_are_never_dropped_silently(data, na, change, expected_text):
    assert expected_text in refusal(data | {"X2": change(data["X2"])}, na=na)


@pytest.mark.parametrize(
    "labels", [pd.Index(range(1, 13)), pd.date_range("2020-01-01", periods=12)]
)
def test_labels_that_differ_in_type(data, labels):
    typed = {"X1": data["X1"].set_axis(labels), "X2": data["X2"].set_axis(labels.astype(str))}
    assert "differ only in type" in refusal(typed)


def test_punctuation_and_swapped_levels(data):
    punctuated = {
        b: x.rename({"r3": f"T{sign}1"}) for (b, x), sign in zip(data.items(), "-.", strict=True)
    }
    assert "differ only in punctuation" in refusal(punctuated, na="impute")
    grid = pd.MultiIndex.from_product([range(3), range(4)], names=["subject", "time"])
    swapped = {"X1": data["X1"].set_axis(grid), "X2": data["X2"].set_axis(grid).swaplevel()}
    assert "reorder_levels" in refusal(swapped, na="drop")


def test_the_default_index(data):
    numbered_data = {b: x.reset_index(drop=True) for b, x in data.items()}
    shuffled = numbered_data | {"X2": numbered_data["X2"].sample(frac=1, random_state=0)}
    assert_same_scores(rcpca.fit("super ~ .", shuffled), rcpca.fit("super ~ .", data))
    from_one = numbered_data | {"X2": numbered_data["X2"].set_axis(range(1, 13))}
    assert "default index" in refusal(from_one, na="drop")
    with pytest.warns(rcpca.DataWarning, match="matched by number"):
        rcpca.fit("super ~ . | na=drop", numbered_data | {"X2": numbered_data["X2"].iloc[:10]})


def test_default_indexes_of_different_lengths_get_no_advice_to_drop_rows(data):
    numbered_data = {b: x.reset_index(drop=True) for b, x in data.items()}
    for other in (
        numbered_data["X2"].iloc[2:].reset_index(drop=True),
        numbered_data["X2"].iloc[2:],
    ):
        message = refusal(numbered_data | {"X2": other})
        assert_mentions(message, "default index", "set_index()")
        assert "na=" not in message
        with pytest.warns(rcpca.DataWarning, match="matched by number"):
            rcpca.tune("super ~ . | na=drop", numbered_data | {"X2": other}, m=[2], cv=2)


def test_filtered_row_numbers_are_matched_as_labels(data):
    numbered_data = {b: x.reset_index(drop=True) for b, x in data.items()}
    result = rcpca.fit(
        "super ~ . | na=drop", numbered_data | {"X2": numbered_data["X2"].drop([3, 7])}
    )
    expected = rcpca.fit("super ~ .", {b: x.drop(["r3", "r7"]) for b, x in data.items()})
    assert_same_scores(result, expected)


@pytest.mark.parametrize("na", ["error", "drop", "impute"])
@pytest.mark.parametrize(
    "ids",
    [
        pd.RangeIndex(1, 12),
        pd.Index(range(1, 12), name="id"),
        pd.Index([9, 2, 5, 7, 4], name="id"),
        pd.Index([*range(1, 12), 0], name="id"),
    ],
)
@pytest.mark.filterwarnings("ignore:na=drop excluded 7 of 12")
def test_a_default_index_is_not_matched_with_integer_identifiers(data, na, ids):
    numbered, labelled = data["X1"].reset_index(drop=True), data["X2"][: len(ids)].set_axis(ids)
    named = numbered.rename_axis("row")
    for blocks in ([numbered, labelled], [labelled, numbered], [named, labelled, numbered]):
        message = refusal(blocks, na=na)
        assert "has the default index" in message
        assert "na=" not in message
    assert len(rcpca.fit("super ~ . | na=drop", [named, labelled]).scores["super"]) == len(ids)


@pytest.mark.parametrize("na", ["error", "drop", "impute"])
@pytest.mark.parametrize("names", [["y", "x"], ["y", None], ["Y", "X"]])
def test_swapped_levels_that_hold_the_same_values(na, names):
    grid = pd.MultiIndex.from_product([range(4), range(4)], names=["x", "y"])
    one, other, third = (x.set_axis(grid) for x in simulate(16).values())
    swapped = other.swaplevel().sort_index().rename_axis(names)
    for blocks in ([one, swapped], [third.rename_axis([None, None]), one, swapped]):
        assert "reorder_levels" in refusal(blocks, na=na)
    result = rcpca.fit("super ~ .", [one, other], na=na)
    for match_rows in (
        lambda: result.transform([one, swapped]),
        lambda: rcpca.bootstrap(result, 2, strata=swapped.iloc[:, 0] > 0),
        lambda: rcpca.compare([result, rcpca.fit("super ~ .", [swapped])]),
    ):
        with pytest.raises(rcpca.DataError, match="reorder_levels"):
            match_rows()


def test_strata_with_a_default_index_are_not_matched_with_identifiers(data):
    ids = pd.Index(range(1, 13), name="id")
    result = rcpca.fit("super ~ .", {b: x.set_axis(ids) for b, x in data.items()})
    with pytest.raises(rcpca.DataError, match="default index"):
        rcpca.bootstrap(result, 2, strata=pd.Series(np.arange(13) % 2))


def test_multiindex_labels_are_shown_as_plain_tuples(data):
    grid = pd.MultiIndex.from_product([range(6), ["p", "q"]])
    result = rcpca.fit("super ~ .", {b: x.set_axis(grid) for b, x in data.items()})
    outlier = int(result.scores["super"]["comp1"].abs().argmax())
    label = f"({outlier // 2}, '{'pq'[outlier % 2]}')"
    assert label in str(rcpca.diagnose(result, level=0.5))
    assert label in [text.get_text() for text in rcpca.plot.scores(result).texts]


@pytest.mark.parametrize("na", ["error", "drop", "impute"])
@pytest.mark.parametrize("name", ["id", None])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.sort_values("v1_0"),
        lambda x: x.drop(7),
        lambda x: x.set_axis(x.index.astype("uint32")),
        lambda x: x.set_axis(x.index.astype(float)),
    ],
)
def test_a_sorted_or_filtered_default_index_is_not_matched_with_identifiers(data, na, name, change):
    ids = data["X2"].set_axis(pd.Index(range(1, 13), name=name))
    message = refusal([change(data["X1"].reset_index(drop=True)), ids], na=na)
    assert "has the default index" in message
    assert "na=" not in message


def test_row_numbers_that_may_have_been_reset(data):
    blocks = [data["X1"][3:].reset_index(drop=True).drop(4), data["X2"].reset_index(drop=True)]
    assert "na=" not in refusal(blocks)
    with pytest.warns(rcpca.DataWarning, match="matched by number"):
        rcpca.fit("super ~ . | na=drop", blocks)


def test_groups_for_a_fit_that_dropped_its_first_row(data):
    numbered_data = [x.reset_index(drop=True) for x in data.values()]
    numbered_data[0].iloc[0, 0] = np.nan
    result, groups = rcpca.fit("super ~ . | na=drop", numbered_data), pd.Series(list("uvw") * 4)
    by_label, in_order = (rcpca.bootstrap(result, 5, strata=g) for g in (groups, list(groups[1:])))
    pd.testing.assert_frame_equal(by_label.weights, in_order.weights)


def test_reordered_groups_for_a_fit_of_arrays(data):
    result = rcpca.fit("super ~ .", [x.to_numpy() for x in data.values()])
    with pytest.raises(rcpca.DataError, match="no labels.*to_numpy"):
        rcpca.plot.scores(result, by=pd.Series(list("uvw") * 4)[::-1])


@allow_copies
def test_features_in_rows_that_partly_match_look_transposed():
    blocks = {"rna": table(12, 60, "gene").T, "protein": table(12, 40, "gene").T}
    with pytest.raises(rcpca.DataError, match="look transposed") as caught:
        rcpca.fit("super ~ .", blocks)
    assert "na=drop" not in str(caught.value)
    with pytest.warns(rcpca.DataWarning, match="look transposed"):
        rcpca.fit("super ~ . | na=drop", blocks)


@pytest.mark.parametrize("na", ["error", "drop", "impute"])
def test_one_shared_row_of_classes_does_not_hide_transposition(na):
    blocks = {name: table(12, 30, name).assign(Label=[0, 1] * 6).T for name in "ab"}
    with pytest.raises(rcpca.DataError, match="look transposed.*--transpose") as caught:
        rcpca.fit("super ~ .", blocks, na=na)
    assert "na=drop" not in str(caught.value)


def test_an_assessor_may_lack_a_product():
    blocks = {"one": table(12, 5), "other": table(12, 5, seed=1)[1:]}
    assert len(rcpca.fit("super ~ . | na=impute", blocks).scores["super"]) == 12
