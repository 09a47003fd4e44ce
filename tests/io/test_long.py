"""Pivoting a long table to blocks."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from tests.helpers import assert_mentions, assert_same_table, table

PRODUCTS = [f"p{i}" for i in (5, 0, 3, 1, 4, 2)]
ATTRIBUTES = ["sweet", "sour", "bitter"]
CUBE = np.random.default_rng(0).normal(size=(4, 6, 2, 3)).round(2)
KEYS = pd.MultiIndex.from_product(
    [list("DBCA"), PRODUCTS, [1, 2]], names=["judge", "product", "rep"]
)
PANEL = pd.DataFrame(CUBE.reshape(48, 3), KEYS, ATTRIBUTES).reset_index()
MEANS = pd.concat(
    {j: pd.DataFrame(CUBE[k].mean(axis=1), PRODUCTS, ATTRIBUTES) for k, j in enumerate("DBCA")},
    axis=1,
)
VIEWS = pd.concat({"rna": table(8, 5, "g"), "fat": table(8, 2, "f")}, axis=1)
MELTED = pd.DataFrame(
    [(s, view, f, VIEWS.loc[s, (view, f)]) for s in VIEWS.index for view, f in VIEWS],
    columns=["sample", "view", "feature", "value"],
)


@pytest.mark.parametrize(
    "long",
    [
        PANEL,
        PANEL.set_index(["judge", "product"]),
        PANEL.rename(columns={"rep": "Durchgang"}),
        PANEL.assign(line=range(1, 49), comment="fine"),
        PANEL.astype({"judge": "category", "sweet": str}),
    ],
)
def test_a_panel_is_averaged_over_its_replicates(long):
    frame = rcpca.from_long(long, rows="product", blocks="judge")
    assert_same_table(frame, MEANS)
    assert "averaged 2 replicates" in frame.attrs["notes"][0]


@pytest.mark.parametrize("values", ["value", None])
def test_sample_view_feature_value(values):
    frame = rcpca.from_long(MELTED, "sample", "view", "feature", values)
    assert_same_table(frame, VIEWS)
    assert "averaged" not in frame.attrs["notes"][0]


def test_a_file_keeps_codes_as_they_are_written():
    codes = dict(zip(PRODUCTS, ["007", "07", "7", "1.1", "1.10", "NA"], strict=True))
    PANEL.replace({"product": codes}).to_csv("t.csv", index=False)
    assert_same_table(rcpca.from_long("t.csv", "product", "judge"), MEANS.rename(codes))


def test_an_absent_combination_is_missing_and_a_single_replicate_is_used():
    frame = rcpca.from_long(PANEL.drop([0, 1, 2]), "product", "judge", ["sour", "sweet"])
    assert frame.loc["p5", "D"].isna().all()
    assert frame.loc["p0", "D"].tolist() == CUBE[0, 1, 1, [1, 0]].tolist()
    assert_mentions(frame.attrs["notes"][0], "1 to 2 replicates", "2 missing values", "'bitter'")


def test_replicates_can_be_separate_rows():
    frame = rcpca.from_long(PANEL, ["product", "rep"], "judge")
    np.testing.assert_array_equal(frame["B"], CUBE[1].reshape(12, 3))


@pytest.mark.parametrize(
    ("long", "arguments", "message"),
    [
        (PANEL, ("prodcut", "judge"), "did you mean 'product'"),
        (PANEL, ("judge", "judge"), "named twice"),
        (PANEL.assign(judge=PANEL["judge"][:36]), ("product", "judge"), "row 37 .* no 'judge'"),
        (PANEL.assign(sweet=["?!", *PANEL["sweet"][1:]]), ("product", "judge"), "'sweet'"),
        (MELTED, ("sample", "view"), "variables='feature'"),
        (MELTED.assign(sd=MELTED["value"] / 3), ("sample", "view", "feature"), "values="),
    ],
)
def test_invalid_long_tables_and_arguments(long, arguments, message):
    with pytest.raises(rcpca.RcpcaError, match=message):
        rcpca.from_long(long, *arguments)


def test_features_may_have_numbers_for_names():
    numbers = {name: 7000 + k for k, name in enumerate(MELTED["feature"].unique())}
    frame = rcpca.from_long(
        MELTED.assign(feature=MELTED["feature"].map(numbers)), "sample", "view", "feature"
    )
    np.testing.assert_array_equal(frame, VIEWS)


def test_lines_that_a_category_distinguishes_are_not_averaged():
    with pytest.raises(rcpca.DataError, match="'feature' distinguishes"):
        rcpca.from_long(MELTED, "sample", "view", values="value")
    phases = PANEL.drop(columns="rep").assign(phase=["nose", "mouth"] * 24)
    with pytest.raises(rcpca.DataError, match="'phase' distinguishes"):
        rcpca.from_long(phases, "product", "judge")
    frame = rcpca.from_long(phases, "product", "judge", "phase", ATTRIBUTES)
    np.testing.assert_array_equal(frame["B", "mouth.sour"], CUBE[1, :, 1, 1])


def test_a_long_table_that_is_one_block():
    frame = rcpca.from_long(MELTED, "sample", variables="feature", values="value")
    assert_same_table(frame, VIEWS.droplevel(0, axis=1))
    doubled = pd.concat([MELTED, MELTED.assign(value=MELTED["value"] + 2)])
    with pytest.raises(rcpca.DataError, match="several lines for 's0' and 'g0'.*average=True"):
        rcpca.from_long(doubled, "sample", variables="feature")
    assert_same_table(
        rcpca.from_long(doubled, "sample", variables="feature", average=True), frame + 1
    )
    means = pd.DataFrame(CUBE.mean(axis=(0, 2)), PRODUCTS, ATTRIBUTES)
    assert_same_table(rcpca.from_long(PANEL, "product", average=True), means)


def test_the_lines_of_a_long_file_can_be_excluded():
    PANEL.to_csv("t.csv", index=False)
    arguments = [
        "fit",
        "super ~ .",
        "t.csv",
        "--rows",
        "product",
        "--blocks",
        "judge",
        "--save",
        "f",
    ]
    assert main([*arguments, "--exclude", "p5*", "--exclude", "C", "--exclude", "rep=2"]) == 0
    remaining = {judge: CUBE[k, 1:, 0] for k, judge in enumerate("DBCA") if judge != "C"}
    expected = rcpca.fit("super ~ .", remaining).scores["super"]
    np.testing.assert_allclose(rcpca.load("f").scores["super"], expected)
