"""Names in any script stay as they are, and control characters do no harm."""

import warnings

import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from tests.helpers import assert_mentions, read_workbook, table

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


def fitted(names):
    labels = pd.Index(names, dtype=object)
    blocks = [table(len(names), len(names), seed=seed) for seed in (0, 1)]
    blocks = [block.set_axis(labels).set_axis(labels, axis=1) for block in blocks]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rcpca.DataWarning)
        return rcpca.fit("super ~ . | ncomp=2", blocks)


def shown(result, tmp_path):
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
    result = fitted(ORDINARY)
    for where, text in shown(result, tmp_path).items():
        assert [name for name in ORDINARY if name not in text] == [], where
    assert read_workbook(tmp_path / "r.xlsx", "super_scores")["row"].tolist() == ORDINARY
    assert_mentions(result.summary(top=30).to_latex(), r"10\,mg", "Lot 1", "می\u200cخ")


def test_they_are_kept_in_a_label_of_several_keys(tmp_path):
    rows = pd.MultiIndex.from_product([ORDINARY, [1, 2]])
    result = rcpca.fit("super ~ .", [table(len(rows)).set_axis(rows)])
    written = read_workbook(rcpca.export(result, tmp_path / "r.xlsx"), "super_scores")["row"]
    assert written.tolist() == [f"('{name}', {k})" for name, k in rows]


@pytest.mark.parametrize("controls", [CONTROLS[:5], CONTROLS[5:]])
def test_control_characters_are_written_as_escapes(tmp_path, controls):
    result = fitted([f"a{control}b" for control in controls])
    for where, text in shown(result, tmp_path).items():
        for control in controls:
            assert control not in text, where
            assert ascii(control)[1:-1] in text, where
    assert set(controls).isdisjoint(result.summary(top=30).to_latex())


def test_half_a_character_is_written_as_an_escape(capsys):
    assert main(["fit", "super ~ .", "--dataset", "a\udcffb"]) == 2
    assert_mentions(capsys.readouterr().err, r"a\udcffb")


def test_characters_that_the_font_lacks_give_one_warning(tmp_path):
    result = rcpca.fit(
        "super ~ .", [table(p=3).set_axis(["温度", "湿度", "压力"], axis=1), table()]
    )
    with pytest.warns(rcpca.RcpcaWarning) as caught:
        page = rcpca.export(result, tmp_path / "r.html").read_text(encoding="utf-8")
    assert len(caught) == 1
    assert_mentions(caught[0].message, "lacks 5 characters", "font.family")
    assert "温度" in page
