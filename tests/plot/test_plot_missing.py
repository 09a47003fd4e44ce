"""plot.missing."""

import itertools

import numpy as np

import rcpca
from rcpca import plot
from tests.helpers import simulate
from tests.plot.common import get_texts


def test_missing_values_are_drawn_at_their_rows(tmp_path):
    data = simulate(strength=2)
    data["X2"] = data["X2"].drop(["r3", "r4"])
    data["X3"].iloc[7, 2] = np.nan
    result = rcpca.fit("super ~ . | na=impute", data)

    def find_dark_cells(ax):
        rows = get_texts(ax.get_xticklabels())
        by_block = []
        for image in ax.images:
            cells = np.argwhere(image.get_array()[..., :3].max(axis=2) < 0.2)
            by_block.append({(int(j), rows[i]) for j, i in cells})
        return by_block

    ax = plot.missing(result)
    assert find_dark_cells(ax) == [
        set(),
        set(itertools.product(range(3), ["r3", "r4"])),
        {(2, "r7")},
    ]
    assert ax.get_title().startswith("28 of 30 fitted rows")
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca"))
    assert find_dark_cells(plot.missing(loaded)) == [set(), {(0, "r3"), (0, "r4")}, set()]
    dropped = plot.missing(rcpca.fit("super ~ . | na=drop", data))
    assert set(get_texts(dropped.get_xticklabels())[27:]) == {"r3", "r4", "r7"}
