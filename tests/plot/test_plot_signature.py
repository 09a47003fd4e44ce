"""plot.heatmap and plot.network."""

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy

import rcpca
from rcpca import plot
from tests.plot.common import SPARSE, get_texts


def test_heat_map_cells_bars_and_labels_are_aligned(nutrimouse):
    result = rcpca.fit(SPARSE, nutrimouse)
    ax = plot.heatmap(result)
    cells, blocks, classes = (image.get_array() for image in ax.images)
    y_labels = [
        name
        for _, name in sorted(zip(ax.get_yticks(), get_texts(ax.get_yticklabels()), strict=True))
    ]
    levels = y_labels[:5]
    variables = y_labels[5:]
    rows = get_texts(ax.get_xticklabels())[:40]
    x = pd.concat([nutrimouse[b][result.selected[b].index] for b in ("gene", "lipid")], axis=1)
    x = (x - x.mean()) / x.std(ddof=0)
    np.testing.assert_allclose(cells, x.loc[rows, variables].T, atol=1e-9)
    assert rows == list(x.index[hierarchy.leaves_list(hierarchy.linkage(x, "ward"))])
    marked = classes[..., :3].sum(axis=2).argmin(axis=0)
    assert [levels[k] for k in marked] == list(nutrimouse.metadata["diet"][rows])
    in_lipid = blocks[..., :3].sum(axis=2).argmin(axis=1)
    assert list(in_lipid) == [name in nutrimouse["lipid"] for name in variables]


def test_each_edge_of_the_network_joins_its_pair(nutrimouse):
    result = rcpca.fit(SPARSE, nutrimouse)
    ax = plot.network(result, 0.5)
    table = rcpca.network(result, 0.5)
    label_by_point = {tuple(np.round(text.xy, 6)): text.get_text() for text in ax.texts}
    for lines, sign in zip(ax.collections[:2], (1, -1), strict=True):
        edges = []
        for curve in lines.get_segments():
            edges.append(tuple(label_by_point[tuple(end.round(6))] for end in curve[[0, -1]]))
        pairs = table[sign * table["correlation"] > 0]
        assert edges == list(zip(pairs["variable"], pairs["other_variable"], strict=True))
    assert plot.network(result, 1).get_title().startswith("0 pairs")
