import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import rcpca
from rcpca._shortening import shorten_apart
from rcpca._text import width
from tests.helpers import table

GENERA = ["Wolinella", "Xylella", "Yersinia", "Zymomonas"]
TAXA = [
    f"k__Bacteria;p__Proteobacteria;c__Gamma;g__{g};s__unclassified_member_of_genus" for g in GENERA
]


@pytest.fixture
def result():
    return rcpca.fit(
        "super ~ . | ncomp=2", {"otu": table().set_axis(TAXA, axis=1), "b": table(seed=1)}
    )


def genera_in(texts):
    return [g for text in texts for g in GENERA if f"g__{g[:4]}" in text]


def test_a_summary_shows_what_tells_taxa_apart_even_from_those_not_shown(result):
    for summary in (
        result.summary(top=4),
        result.summary(top=1),
        rcpca.bootstrap(result, 5).summary(),
    ):
        labels = re.findall(r"k__\S+", summary.to_text())
        assert len(genera_in(labels)) == len(labels) > 0


@pytest.mark.parametrize("plot", [rcpca.plot.loadings, rcpca.plot.correlation_circle])
def test_so_do_the_plots(result, plot):
    ax = plot(result, ax=Figure().add_subplot())
    assert sorted(genera_in(t.get_text() for t in (*ax.texts, *ax.get_yticklabels()))) == GENERA


@pytest.mark.parametrize("limit", [14, 18, 30, 48])
@pytest.mark.parametrize("letters", ["ab", "酸度"])
def test_different_names_never_become_one(limit, letters):
    rng = np.random.default_rng(limit)
    names = [";".join(rng.choice(list(letters)) * 6 for _ in range(9)) for _ in range(80)]
    short = shorten_apart(names, limit)
    assert len(set(short)) == len(set(names)) == len(set(zip(names, short, strict=True)))
    assert max(map(width, short)) <= limit
