"""The advice of rcpca inspect on long tables, features in rows, and a file for each sample."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import allow_dominant_rows, assert_mentions, assert_same_table, table
from tests.io.example_files import parse_offers, write_csvs

pytestmark = allow_dominant_rows

ASSAYS = table(15, 24, "g")
COUNTS = (table(4, 30, "gene").abs() * 500).astype(int)


def follow_advice(run_line, out):
    """Run the command that ends an output, and return what it prints."""
    status, out, _ = run_line(out.splitlines()[-1].removeprefix("rcpca "))
    assert status == 0
    return out


def make_long(wide):
    long = wide.rename_axis("SampleID").reset_index().melt("SampleID", None, "Assay", "NPX")
    limits = long.groupby("Assay")["NPX"].transform("min")
    return long.assign(UniProt="P" + long["Assay"], Plate="p1", LOD=limits)


@pytest.mark.parametrize(
    "change",
    [
        lambda long: long,
        lambda long: long[["Assay", "UniProt", "LOD", "NPX", "SampleID"]],
        lambda long: long.rename(columns={"SampleID": "mouse"}),
        lambda long: long.rename_axis("Index").reset_index(),
        lambda long: pd.concat([long, long], ignore_index=True),
        lambda long: long[:-5],
    ],
)
@pytest.mark.parametrize("others", ["", "other.csv"])
def test_a_long_table_gets_its_flags_and_is_not_encoded(run_line, monkeypatch, change, others):
    write_csvs(long=change(make_long(ASSAYS)), other=table(15, 3))
    with monkeypatch.context() as patch:
        patch.delattr("rcpca.cli.inspect.encode_selected")
        status, out, _ = run_line(f"inspect long.csv {others}")
    assert (status, "rcpca fit" in out) == (0, False)
    out = follow_advice(run_line, out)
    assert_mentions(out, "long 15 24 24", f"s0 {ASSAYS.iloc[0, 0]:g} {ASSAYS.iloc[0, 1]:g}")
    follow_advice(run_line, out)


def test_a_panel_gets_a_block_for_each_judge(run_line):
    judges = {f"j{k}": table(6, 3, seed=k).rename_axis("product") for k in range(4)}
    write_csvs(panel=pd.concat(judges, names=["judge"]).reset_index())
    _, out, _ = run_line("inspect panel.csv")
    assert out.endswith("--rows product --blocks judge\n")
    assert_mentions(follow_advice(run_line, out), "j3 6 3 3")


def test_many_categories_are_not_encoded(run_line):
    rng = np.random.default_rng(0)
    peptides = [f"p{k}" for k in rng.integers(800, size=2000)]
    write_csvs(t=pd.DataFrame({"peptide": peptides, "area": rng.normal(size=2000)}))
    status, out, _ = run_line("inspect t.csv")
    assert (status, "rcpca fit" in out) == (0, False)
    assert_mentions(out, "--rows", "--exclude")


@pytest.mark.parametrize("n_levels", [(3, 4), (15, 12)])
def test_categorical_variables_do_not_make_a_table_long(run_line, n_levels):
    rng = np.random.default_rng(0)
    frame = table(240, 3).reset_index(drop=True)
    if n_levels == (3, 4):  # a factorial experiment
        frame = frame.assign(diet=list("abc") * 80, site=list("wxyz") * 60)
    else:
        for name, n in zip(["country", "job"], n_levels, strict=True):
            frame[name] = [f"{name}{k}" for k in rng.integers(n, size=240)]
    _, out, _ = run_line(f"inspect {write_csvs(t=frame)}")
    assert out.splitlines()[-1].startswith("rcpca fit")


def annotate(counts, n_exons):
    cells = {"Chr": "7", "Start": "100", "End": "900", "Strand": "+"}
    columns = {name: [";".join([cell] * n) for n in n_exons] for name, cell in cells.items()}
    annotations = pd.DataFrame(columns, counts.index).assign(Length=800 + np.arange(30) ** 2)
    return annotations.join(counts).rename_axis("Geneid")


def test_features_in_rows_are_to_be_transposed(run_line):
    write_csvs(one=annotate(COUNTS.T, [1] * 30), many=annotate(COUNTS.T, [1, 2, 3] * 10))
    _, out, _ = run_line("inspect one.csv")
    assert_mentions(follow_advice(run_line, out), "one 4 30 30")
    for command in ("inspect", "fit 'super ~ A(.)'"):
        assert parse_offers(run_line(f"{command} many.csv")[2]) == ["--transpose"]


@pytest.mark.parametrize("tool", ["htseq", "salmon", "featurecounts"])
def test_a_file_for_each_sample_gets_the_line_that_joins_them(run_line, tool):
    for name, counts in COUNTS.iterrows():
        frame = counts.to_frame()
        if tool == "salmon":
            frame = pd.DataFrame({"Length": 900, "TPM": counts / 7, "NumReads": counts})
        elif tool == "featurecounts":
            frame = annotate(frame, [1, 2, 3] * 10)
        title = "# Program:featureCounts\n" if tool == "featurecounts" else ""
        Path(f"{name}.txt").write_text(title + frame.to_csv(sep="\t", header=tool != "htseq"))
    files = " ".join(f"{name}.txt" for name in COUNTS.index)
    _, out, _ = run_line(f"inspect {files} {'--header no' if tool == 'htseq' else ''}")
    (code,) = (line for line in out.splitlines() if line.startswith("import pandas"))
    exec(code, {})
    assert_same_table(rcpca.read("joined_counts.csv"), COUNTS)
