"""Locating the header: titles, block names, units and second axes."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_same_table, table
from tests.io.table_files import (
    SPECTRA,
    WAVELENGTHS,
    to_labelled_rows,
    write_rows,
    write_text_file,
)

TWO_JUDGES = pd.concat({"j1": table(seed=1), "j2": table(seed=2)}, axis=1)


@pytest.mark.parametrize(
    "title",
    [
        "Instrument,NIR\nOperator,Bob\n\n",
        "Study 12,,2024-03-01\n",
        "Wine data, 2020, lab B\n",
        "Lab A,X,Y\n",
    ],
)
def test_titles_nearly_as_wide_as_the_table(title):
    frame = rcpca.read(write_text_file(title + "id,x,y\na,1,2\nb,2,1\nc,4,4\n"))
    assert list(frame.columns) == ["x", "y"]
    assert "above the header" in frame.attrs["notes"][0]


def test_skip_overrides_the_search_for_the_header():
    assert list(rcpca.read(write_text_file("p,q,r\nk,x,y\na,1,2\nb,2,1\n"), skip=1).columns) == [
        "x",
        "y",
    ]


def test_a_first_row_without_numbers_is_not_taken_for_the_header():
    frame = rcpca.read(write_text_file("sex weight\nm1 F NA\nm2 M 21.5\nm3 F 20\nm4 M 25\n"))
    assert (list(frame.columns), len(frame)) == (["sex", "weight"], 4)


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("label", ["Wavenumber", "", "x"])
@pytest.mark.parametrize("header", [None, True])
def test_a_second_axis_is_not_an_individual(name, label, header):
    axis = (1e7 / WAVELENGTHS).round(2)
    write_rows([["Wavelength", *WAVELENGTHS], [label, *axis], *to_labelled_rows(SPECTRA)], name)
    with pytest.warns(rcpca.DataWarning, match="second axis.*header_row=2"):
        assert_same_table(rcpca.read(name, header=header), SPECTRA)
    np.testing.assert_allclose(rcpca.read(name, header_row=2).columns.astype(float), axis)


def test_a_monotonic_first_individual_is_kept():
    rng = np.random.default_rng(0)
    growth = table(10, 12).abs().add(0.1).cumsum(axis=1).round(3)
    ranks = growth * 0 + np.array([np.arange(1, 13), *(rng.permutation(12) + 1 for _ in range(9))])
    for frame in (growth, ranks):
        frame.to_csv("t.csv")
        assert_same_table(rcpca.read("t.csv"), frame)
    growth.iloc[0] *= 1000
    growth.to_csv("t.csv")
    assert_same_table(rcpca.read("t.csv", header_row=1), growth)


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
@pytest.mark.parametrize(
    "frame",
    [
        TWO_JUDGES,
        TWO_JUDGES.rename_axis("product"),
        TWO_JUDGES.rename_axis(index="product", columns=["judge", "attribute"]),
        pd.concat({"rna": table(p=3, prefix="g"), "fat": table(p=1, prefix="f")}, axis=1),
        pd.concat({"nir": SPECTRA.iloc[:, :5], "mir": SPECTRA.iloc[:, 3:9]}, axis=1),
    ],
)
def test_two_header_rows_as_pandas_writes_them(writer, frame):
    name = "t.xlsx" if writer == "to_excel" else "t"
    getattr(frame, writer)(name)
    assert_same_table(rcpca.read(name), frame)


@pytest.mark.parametrize(
    "top",
    [
        [
            ["", "j1", "", "", "", "j2", "", "", ""],
            ["product", *TWO_JUDGES["j1"], *TWO_JUDGES["j2"]],
        ],
        [["product", *["j1"] * 4, *["j2"] * 4], ["", *TWO_JUDGES["j1"], *TWO_JUDGES["j2"]]],
        [
            ["Panel 7"],
            [],
            ["judge", *["j1"] * 4, *["j2"] * 4],
            ["id", *TWO_JUDGES["j1"], *TWO_JUDGES["j2"]],
        ],
    ],
)
def test_two_header_rows_as_panel_software_writes_them(top):
    frame = rcpca.read(write_rows([*top, *to_labelled_rows(TWO_JUDGES)]))
    assert_same_table(frame, TWO_JUDGES)
    assert "names 2 blocks" in frame.attrs["notes"][0]


def test_the_header_rows_can_be_named():
    single_columns = pd.concat({"p": table(p=1), "q": table(p=1, prefix="w")}, axis=1)
    write_rows(
        [["a", "b", "c"], ["", "p", "q"], ["id", "v0", "w0"], *to_labelled_rows(single_columns)]
    )
    assert_same_table(rcpca.read("t.csv", header_row=(2, 3)), single_columns)
    assert_same_table(rcpca.read("t.csv", header_row=3), single_columns.droplevel(0, axis=1))


def test_a_title_of_two_cells_names_no_blocks():
    write_rows([["Study", "2020", "", "lab", ""], ["id", *table()], *to_labelled_rows(table())])
    assert_same_table(rcpca.read("t.csv"), table())


def test_a_row_of_units_is_noted():
    write_rows([list(table()), ["mg/L", "%", "", "°C"], *table().to_numpy()])
    frame = rcpca.read("t.csv")
    np.testing.assert_allclose(frame, table())
    assert "row of units ('mg/L', '%' and '°C')" in frame.attrs["notes"][0]


@pytest.mark.parametrize(
    "second",
    [
        ["id", *WAVELENGTHS],
        ["mz", *np.random.default_rng(0).permutation(WAVELENGTHS)],
        ["x", *WAVELENGTHS],
    ],
)
def test_a_second_axis_within_the_range_of_the_data(second):
    counts = (table(20, 40).abs() * 2000).round()
    write_rows(
        [
            ["", "protein", *counts],
            [second[0], "", *second[1:]],
            *to_labelled_rows(counts.assign(p=1.5)[["p", *counts]]),
        ]
    )
    with pytest.warns(rcpca.DataWarning, match="second axis"):
        np.testing.assert_allclose(rcpca.read("t.csv")[list(counts)], counts)


@pytest.mark.parametrize(
    "first", [["RT", 1, 2, 3, 4], ["s", "n/d", "n/d", "n/d", "n/d"], ["std", 1, 2, 3, 4]]
)
def test_an_unusual_first_individual_is_kept(first):
    write_rows([["id", *table()], first, *to_labelled_rows(table())])
    assert len(rcpca.read("t.csv")) == 21


def test_a_line_that_names_the_operator_names_no_blocks():
    write_rows([["", "Operator:", "Bob", "", ""], ["id", *table()], *to_labelled_rows(table())])
    assert_same_table(rcpca.read("t.csv"), table())


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_three_header_rows_of_a_survey(name):
    codes = [f'{{"ImportId":"{column}"}}' for column in ("id", *table())]
    wording = ["Response ID", "How sweet,\nand why?", "How sour?", "How firm?", "How dry?"]
    write_rows([["ResponseId", *table()], wording, codes, *to_labelled_rows(table())], name)
    assert_same_table(rcpca.read(name), table())


def test_a_survey_with_questions_but_no_codes():
    responses = table().rename(index=lambda label: f"R_{label}")
    questions = ["How sweet?", "How sour?", "How firm?", "How dry?"]
    for name, wording in [
        ("ResponseId", "Response ID"),
        ("ResponseId", "Antwort-ID"),
        ("V1", "ResponseID"),
    ]:
        write_rows([[name, *responses], [wording, *questions], *to_labelled_rows(responses)])
        assert_same_table(rcpca.read("t.csv"), responses)
        assert_same_table(rcpca.read("t.csv", header_row=1), responses)
    assert list(rcpca.read("t.csv", header_row=2)) == questions
    responses.rename_axis("ResponseId").to_csv("t.csv")
    assert_same_table(rcpca.read("t.csv"), responses)


@pytest.mark.parametrize(
    "first",
    [
        ["s99", "(none)", "n/q", "[x]", "-/-"],
        ["blank", "<0.1 mg/L", "< 2 g/L", "5 mg/L", "<LOD/2"],
        ["blank", "(0.1)", "[0.2]", "(n.d.)", "(<LOD)"],
        ["s99", "", "", "", ""],
    ],
)
def test_a_first_individual_without_plain_numbers_is_kept(first):
    write_rows([["", *table()], first, *to_labelled_rows(table())])
    assert list(rcpca.read("t.csv").index) == [first[0], *table().index]


def test_a_first_individual_without_values_is_kept_under_two_header_rows():
    frame = TWO_JUDGES.rename_axis(None).copy()
    frame.iloc[0] = np.nan
    frame.to_csv("t.csv")
    assert_same_table(rcpca.read("t.csv"), frame)


def test_censored_values_are_not_units_in_a_table_without_labels():
    assert len(rcpca.read(write_text_file("a,b\n<1 mg/L,<2 mg/L\n1.5,2\n3.5,4\n0.5,7\n"))) == 4


def test_units_with_a_label_of_their_own_are_skipped_with_a_warning():
    write_rows([["id", *table()], ["SI", "1/cm", "10^9/L", "%", "kg"], *to_labelled_rows(table())])
    with pytest.warns(rcpca.DataWarning, match="looks like units"):
        assert_same_table(rcpca.read("t.csv"), table())
    assert len(rcpca.read("t.csv", header_row=1)) == 21


@pytest.mark.parametrize("labels", [[f"s{i}" for i in range(20)], list(range(1, 21))])
def test_a_sequence_with_a_label_like_the_others_is_an_individual(labels):
    frame = SPECTRA.set_axis(pd.Index(labels, name="id"))
    frame.iloc[0] = np.linspace(100, 139, 40)
    frame.to_csv("t.csv")
    assert_same_table(rcpca.read("t.csv"), frame)


def test_a_labelled_sequence_far_from_the_data_is_kept_with_a_warning():
    standard = ["standard", 100, 230, 470, 520, 990, 1500]
    write_rows([["id", *table(p=6)], standard, *to_labelled_rows(table(p=6))])
    with pytest.warns(rcpca.DataWarning, match="kept as an individual"):
        assert rcpca.read("t.csv").loc["standard"].tolist() == standard[1:]


def test_a_wide_aligned_file_without_a_header_is_told_the_keyword():
    values = table(10, 600).to_numpy()
    np.savetxt("t.dat", values, fmt="%18.8e", delimiter="")
    with pytest.raises(rcpca.DataError, match="Tried, and .*: header=False"):
        rcpca.read("t.dat")
    np.testing.assert_allclose(rcpca.read("t.dat", header=False), values, rtol=1e-7)
