"""Tables with a feature in each row, and their annotations and metadata."""

import numpy as np
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_table
from tests.io.table_files import GENES, GROUPS, SPECTRA, WAVELENGTHS, to_labelled_rows, write_rows


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("position", [0, 30])
def test_features_in_rows_with_annotations_and_metadata(name, position):
    rows = [
        [gene, f"chr{k % 3}", 900 + 7 * k, *values]
        for k, (gene, *values) in enumerate(to_labelled_rows(GENES.T))
    ]
    rows[position:position] = [["Label", "", "", *GROUPS], ["Batch", "", "", *[1, 2, 3] * 4]]
    write_rows([["Geneid", "Chr", "Length", *GENES.index], *rows], name)
    frame = rcpca.read(name, transpose=True)
    assert_same_table(frame, GENES)
    assert set(frame.dtypes) == {np.dtype(float)}
    assert_mentions(frame.attrs["notes"][0], "'Chr' and 'Length'", "'Label' and 'Batch'")
    metadata = rcpca.read(name, transpose=True, metadata=True)
    assert (metadata["Label"].tolist(), metadata["Batch"].tolist()) == (GROUPS, [1, 2, 3] * 4)


@pytest.mark.parametrize("header_row", [None, 1])
def test_sample_names_above_a_header_of_groups(header_row):
    rows = [[gene, "lipid", f"H{gene}", *values] for gene, *values in to_labelled_rows(GENES.T)]
    write_rows(
        [["", "", "ID", *GENES.index], ["Name", "Pathway", "Group", *GROUPS], *rows], "t.xlsx"
    )
    assert_same_table(rcpca.read("t.xlsx", transpose=True, header_row=header_row), GENES)
    metadata = rcpca.read("t.xlsx", transpose=True, header_row=header_row, metadata=True)
    assert metadata["Group"].tolist() == GROUPS
    with pytest.raises(rcpca.DataError, match="transpose=True"):
        rcpca.read("t.xlsx")


def test_transposed_spectra_are_named_by_their_axis():
    SPECTRA.T.set_axis(WAVELENGTHS + 0.5).to_csv("t.csv", index_label="wavelength")
    frame = rcpca.read("t.csv", transpose=True)
    assert_same_table(frame, SPECTRA.set_axis([f"{nm}.5" for nm in WAVELENGTHS], axis=1))


def test_rows_and_columns_of_a_transposed_table_can_be_excluded():
    GENES.assign(age=np.arange(12.0)).T.assign(score=1.5).to_csv("t.csv")
    assert_same_table(rcpca.read("t.csv", transpose=True, exclude=["age", "score"]), GENES)


def test_duplicate_features_are_numbered():
    GENES.T.rename({"gene1": "gene0"}).to_csv("t.csv", index_label="symbol")
    frame = rcpca.read("t.csv", transpose=True)
    assert_same_table(frame, GENES.rename(columns={"gene0": "gene0.1", "gene1": "gene0.2"}))
    assert "share the name 'gene0'" in frame.attrs["notes"][0]
    np.testing.assert_allclose(rcpca.read("t.csv", transpose=True, id=False), GENES)


def test_text_among_transposed_numbers_is_reported_by_the_fit():
    transposed = GENES.T.astype(object)
    transposed.loc["gene3", "s2"] = "<LOD"
    transposed.to_csv("t.csv")
    with pytest.raises(rcpca.DataError, match="gene3.*<LOD"):
        rcpca.fit("super ~ .", {"a": rcpca.read("t.csv", transpose=True)})


def test_unknown_annotations_warn_and_the_individuals_can_be_selected():
    expected = GENES.rename(lambda name: f"LFQ {name}")
    expected.T.assign(Peptides=7, Score=1.5)[["Peptides", "Score", *expected.index]].to_csv("t.csv")
    with pytest.warns(rcpca.DataWarning, match="'Peptides' and 'Score' became individuals"):
        rcpca.read("t.csv", transpose=True)
    assert_same_table(rcpca.read("t.csv", transpose=True, only="LFQ *"), expected)
    assert list(rcpca.read("t.csv", only="Score")) == ["Score"]


def test_an_individual_may_have_the_name_of_an_annotation():
    expected = GENES.rename({"s4": "pos", "s5": "MW"})
    expected.T.to_csv("t.csv")
    assert_same_table(rcpca.read("t.csv", transpose=True), expected)


@pytest.mark.parametrize("groups", [GROUPS, list("abcdefghijkl")])
def test_metadata_above_and_annotations_beside_an_empty_corner(groups):
    rows = [["", "", "", "SAMPLE", *GENES.index], ["", "", "", "DAY", *[1, 5, 9] * 4]]
    rows += [["COMPOUND", "ORDER", "LIBRARY", "Group", *groups]]
    rows += [[g, 7 * k % 31, 200, "", *x] for k, (g, *x) in enumerate(to_labelled_rows(GENES.T))]
    np.testing.assert_allclose(rcpca.read(write_rows(rows, "t.xlsx"), transpose=True), GENES)


def test_flagged_features_warn_and_can_be_excluded():
    GENES.T.assign(Reverse=["+"] * 3 + [""] * 27).to_csv("t.csv")
    with pytest.warns(rcpca.DataWarning, match=r"3 features.*'Reverse=\+'"):
        rcpca.read("t.csv", transpose=True)
    assert_same_table(rcpca.read("t.csv", transpose=True, exclude="Reverse=+"), GENES.iloc[:, 3:])


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("unset", ["", "NA", False])
def test_a_flag_that_is_never_set_excludes_nothing(name, unset):
    rows = [[*row, unset, "+" * (k == 3)] for k, row in enumerate(to_labelled_rows(GENES.T))]
    write_rows([["id", *GENES.index, "Reverse", "Contaminant"], *rows], name)
    frame = rcpca.read(name, transpose=True, exclude=["Reverse=+", "Contaminant=+"])
    assert_same_table(frame, GENES.drop(columns="gene3"))
    with pytest.raises(rcpca.DataError, match="no column or row 'Contaminant=x'"):
        rcpca.read(name, transpose=True, exclude=["Reverse=+", "Contaminant=+", "Contaminant=x"])


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_a_feature_without_a_symbol_keeps_its_identifier(writer):
    symbols = [None if k in (0, 7) else f"SYM{k}" for k in range(30)]
    name = "t.xlsx" if writer == "to_excel" else "t"
    getattr(GENES.T.rename_axis("Protein").assign(Genes=symbols), writer)(name)
    frame = rcpca.read(name, transpose=True, id="Genes")
    expected = [symbol or gene for symbol, gene in zip(symbols, GENES, strict=True)]
    assert_same_table(frame, GENES.set_axis(expected, axis=1))
    assert "kept the identifier 'gene0' and 'gene7'" in frame.attrs["notes"][0]
