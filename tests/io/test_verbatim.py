"""A label in a text file keeps its spelling, wherever in the file it is."""

from pathlib import Path

import pytest

import rcpca


@pytest.mark.parametrize("label", ["007", "00"])
@pytest.mark.parametrize(
    ("header", "template"),
    [
        ("id,a", "{label},{k}.5"),
        ("code;a", "{label};{k},5"),
        ('"id","a"', '"{label}",{k}.5'),
        ("id a", "{label}   {k}.5"),
        ("a\tb", "{label}\t{k}.5\t1.5"),
        ("a,site,id", '{k}.5,"x, y",{label}\r'),
        ("a, id", "{k}.5, {label}"),
        (",code,a", "{k},{label},{k}.5"),
    ],
)
def test_a_late_label_among_integers(header, template, label):
    labels = [*map(str, range(0, 2100, 7)), label]
    lines = [template.format(label=text, k=k) for k, text in enumerate(labels)]
    Path("t.csv").write_text("\n".join([header, *lines]))
    frame = rcpca.read("t.csv")
    assert frame.index.tolist() == labels
    assert frame["a"].tolist() == [k + 0.5 for k in range(len(labels))]


def test_late_codes_among_words():
    """pandas infers types chunk by chunk, and with this many columns a chunk has 512 rows."""
    labels = [f"s{k}" for k in range(512)] + [f"{k:04}" for k in range(600)]
    header = ",".join(["id", *(f"v{j}" for j in range(1100))])
    Path("t.csv").write_text("\n".join([header, *(label + ",1" * 1100 for label in labels)]))
    assert rcpca.read("t.csv").index.tolist() == labels
