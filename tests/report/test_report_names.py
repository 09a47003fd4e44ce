"""Names in every output format: any script is kept, controls are escaped, long names shortened."""

import contextlib
import io
import re
import warnings

import pandas as pd
import pytest
from matplotlib.figure import Figure
from wcwidth import wcswidth

import rcpca
from rcpca.cli import main
from tests.helpers import assert_mentions, read_workbook, simulate, table

ORDINARY = [
    "Lot\xa01",
    "山田\u3000太郎",
    "می\u200cخ",
    "10\u202fmg",
    "👩\u200d🔬",
    "שם\u200f1",
    "a\xadb",
]


CONTROLS = ["\x1b", "\x00", "\r", "\x85", "\x9b", "\u2028", "\u202e", "\u2066", "\uffff"]


def fit_named_blocks(names):
    labels = pd.Index(names, dtype=object)
    blocks = [table(len(names), len(names), seed=seed) for seed in (0, 1)]
    blocks = [block.set_axis(labels).set_axis(labels, axis=1) for block in blocks]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rcpca.DataWarning)
        return rcpca.fit("super ~ . | ncomp=2", blocks)


def render_outputs(result, tmp_path):
    """The text of each kind of output that has the names of all the variables."""
    summary = result.summary(top=30)
    sheet = read_workbook(rcpca.export(result, tmp_path / "r.xlsx"), "weights")
    ticks = rcpca.plot.loadings(result, kind="bars", top=30).get_yticklabels()
    with pytest.raises(rcpca.DataError) as refusal:
        result.transform({"X1": table(), "X2": table()})
    return {
        "text": summary.to_text(),
        "markdown": summary.to_markdown(),
        "html": summary.to_html(),
        "workbook": " ".join(sheet["variable"]),
        "plot": " ".join(tick.get_text() for tick in ticks),
        "message": str(refusal.value),
    }


def test_spaces_and_joiners_are_kept(tmp_path):
    result = fit_named_blocks(ORDINARY)
    for output, text in render_outputs(result, tmp_path).items():
        assert [name for name in ORDINARY if name not in text] == [], output
    assert read_workbook(tmp_path / "r.xlsx", "super_scores")["row"].tolist() == ORDINARY
    assert_mentions(result.summary(top=30).to_latex(), r"10\,mg", "Lot 1", "می\u200cخ")


def test_spaces_and_joiners_are_kept_in_a_multiindex_label(tmp_path):
    rows = pd.MultiIndex.from_product([ORDINARY, [1, 2]])
    result = rcpca.fit("super ~ .", [table(len(rows)).set_axis(rows)])
    written = read_workbook(rcpca.export(result, tmp_path / "r.xlsx"), "super_scores")["row"]
    assert written.tolist() == [f"('{name}', {k})" for name, k in rows]


@pytest.mark.parametrize("controls", [CONTROLS[:5], CONTROLS[5:]])
def test_control_characters_are_written_as_escapes(tmp_path, controls):
    result = fit_named_blocks([f"a{control}b" for control in controls])
    for output, text in render_outputs(result, tmp_path).items():
        for control in controls:
            assert control not in text, output
            assert ascii(control)[1:-1] in text, output
    assert set(controls).isdisjoint(result.summary(top=30).to_latex())


def test_a_lone_surrogate_is_written_as_an_escape(capsys):
    assert main(["fit", "super ~ .", "--dataset", "a\udcffb"]) == 2
    assert_mentions(capsys.readouterr().err, r"a\udcffb")


def test_characters_that_the_font_lacks_are_left_to_the_browser(tmp_path):
    result = rcpca.fit(
        "super ~ .", [table(p=3).set_axis(["温度", "湿度", "压力"], axis=1), table()]
    )
    page = rcpca.export(result, tmp_path / "r.html").read_text(encoding="utf-8")  # with no warning
    assert ">温度</text>" in page


GENERA = ["Wolinella", "Xylella", "Yersinia", "Zymomonas"]


TAXA = [
    f"k__Bacteria;p__Proteobacteria;c__Gamma;g__{g};s__unclassified_member_of_genus" for g in GENERA
]


@pytest.fixture
def taxa_fit():
    return rcpca.fit(
        "super ~ . | ncomp=2", {"otu": table().set_axis(TAXA, axis=1), "b": table(seed=1)}
    )


def find_genera(texts):
    return [g for text in texts for g in GENERA if f"g__{g[:4]}" in text]


def test_a_summary_shows_what_tells_taxa_apart_even_from_those_not_shown(taxa_fit):
    for summary in (
        taxa_fit.summary(top=4),
        taxa_fit.summary(top=1),
        rcpca.bootstrap(taxa_fit, 5).summary(),
    ):
        labels = re.findall(r"k__\S+", summary.to_text())
        assert len(find_genera(labels)) == len(labels) > 0


@pytest.mark.parametrize("plot", [rcpca.plot.loadings, rcpca.plot.correlation_circle])
def test_plots_show_what_tells_taxa_apart(taxa_fit, plot):
    ax = plot(taxa_fit, ax=Figure().add_subplot())
    assert sorted(find_genera(t.get_text() for t in (*ax.texts, *ax.get_yticklabels()))) == GENERA


@pytest.mark.parametrize("encoding", ["utf-8", "ascii", "cp1252"])
def test_awkward_names_fit_any_console(encoding):
    names = ["基因" * 40, "x" * 300, "two\nlines\x1b[2J", "007", "1e5"]
    data = simulate(sizes=[3] * 5)
    data = {
        b: x.set_axis([b, "1.50", "é"], axis=1) for b, x in zip(names, data.values(), strict=True)
    }
    result = rcpca.fit("super ~ . | tau=0.123456", data)
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(console):
        print(result, result.summary(), sep="\n", flush=True)
    text = console.buffer.getvalue().decode(encoding)
    assert all(0 <= wcswidth(line) <= 100 for line in text.splitlines())
    assert_mentions(text, "007 3", "1e5 3", " 1.50 ")
