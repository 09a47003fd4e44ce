"""Dask returns a partition's rows in a new order each time after a merge, a shuffle or a sort."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate

FLAT = "super ~ A(X1 = v1_*) + B(X2 = v2_*) | scale=true, ncomp=2"
BLOCKS = "super ~ A(X1) + B(X2) | scale=true, ncomp=2"
READ_COUNTER = itertools.count()


def to_dask(frame, npartitions=4):
    return dd.from_pandas(frame, npartitions=npartitions, sort=False)


def make_reordering_frame(frame, postprocess=lambda partition: partition):
    """Return a Dask frame whose rows come in a new order on every read: the worst shuffle."""
    return to_dask(frame).map_partitions(
        lambda partition: postprocess(partition.sample(frac=1, random_state=next(READ_COUNTER))),
        meta=frame,
    )


def make_merged_frame(data):
    one, other = (x.assign(key=np.arange(len(x))).reset_index(drop=True) for x in data.values())
    return to_dask(one).merge(to_dask(other.sample(frac=1, random_state=0)), on="key")


def compute_by_label(scores, rows):
    return {name: frame.compute().loc[rows] for name, frame in scores.items()}


@pytest.fixture(params=[(200, (3, 3)), (24, (30, 4))], ids=["tall", "wide"])
def data(request):
    return simulate(*request.param)


@pytest.mark.parametrize(
    "make",
    [
        make_reordering_frame,
        lambda x: to_dask(x.assign(key=np.arange(len(x)) % 7)).sort_values("key"),
        lambda x: to_dask(x.assign(key=np.arange(len(x)) % 3), 8).shuffle("key"),
    ],
    ids=["always reordered", "sorted with ties", "shuffled into empty partitions"],
)
@pytest.mark.slow
def test_a_reordered_flat_frame_gives_the_right_fit_and_scores(make, data):
    flat = pd.concat(data.values(), axis=1)
    expected, result = rcpca.fit(FLAT, flat), rcpca.fit(FLAT, make(flat))
    assert_same_scores(compute_by_label(result.scores, flat.index), expected)
    assert_same_scores(compute_by_label(expected.transform(make(flat)), flat.index), expected)
    np.testing.assert_allclose(rcpca.certify(result).criterion, expected.criterion)


@pytest.mark.slow
def test_a_merged_frame_gives_the_right_fit_and_warns_about_its_index(data):
    expected = rcpca.fit(BLOCKS, data)
    for _ in range(3):
        result = rcpca.fit(FLAT, make_merged_frame(data))
        assert_same_scores(result.weights, expected.weights)
    with pytest.warns(rcpca.DataWarning, match="cannot be matched to its rows"):
        scores = result.scores["super"].compute()
    np.testing.assert_allclose(np.sort(scores, 0), np.sort(expected.scores["super"], 0), atol=1e-9)


@pytest.mark.parametrize("as_array", [False, True])
def test_blocks_from_a_merged_frame_are_rejected_until_it_is_persisted(data, as_array):
    def blocks(frame):
        cut = {name: frame[list(x)] for name, x in data.items()}
        return {b: x.to_dask_array(lengths=True) for b, x in cut.items()} if as_array else cut

    assert_mentions(refusal(blocks(make_merged_frame(data)), BLOCKS), "'X1'", "merged", "persist()")
    result = rcpca.fit(BLOCKS, blocks(make_merged_frame(data).persist()))
    assert_same_scores(result.weights, rcpca.fit(BLOCKS, data).weights)


def test_one_array_from_a_merged_frame(data):
    array = make_merged_frame(data).drop(columns="key").to_dask_array(lengths=True)
    width = data["X1"].shape[1]
    terms = f"A(X1 = 0:{width - 1}) + B(X2 = {width}:{array.shape[1] - 1})"
    result = rcpca.fit(f"super ~ {terms} | scale=true, ncomp=2", array)
    assert_same_scores(result.weights, rcpca.fit(BLOCKS, data).weights)


def test_reordered_rows_are_matched_by_label_and_never_by_position(data):
    expected = rcpca.fit(BLOCKS, data)
    result = rcpca.fit(BLOCKS, data | {"X1": make_reordering_frame(data["X1"])})
    assert_same_scores(compute_by_label(result.scores, data["X1"].index), expected)
    with_array = {"X1": make_reordering_frame(data["X1"]), "X2": data["X2"].to_numpy()}
    renumbered = {
        b: make_reordering_frame(
            x.reset_index(drop=True), lambda part: part.set_axis(np.sort(part.index))
        )
        for b, x in data.items()
    }
    for unsafe in (with_array, renumbered):
        assert_mentions(refusal(unsafe, BLOCKS), "computed again", "persist()")


@pytest.mark.slow
def test_frames_that_set_index_has_put_in_order(data):
    def make_indexed_frame(x, seed):
        rows = x.assign(key=np.arange(1, len(x) + 1)).sample(frac=1, random_state=seed)
        return to_dask(rows.reset_index(drop=True)).set_index("key")

    expected = rcpca.fit(BLOCKS, data)
    for other in (make_indexed_frame(data["X2"], 2), data["X2"].to_numpy()):
        result = rcpca.fit(BLOCKS, {"X1": make_indexed_frame(data["X1"], 1), "X2": other})
        assert_same_scores(compute_by_label(result.scores, slice(None)), expected)


def test_a_frame_whose_values_change_is_rejected(data):
    flat = pd.concat(data.values(), axis=1)
    drifting = to_dask(flat).map_partitions(lambda part: part + next(READ_COUNTER), meta=flat)
    assert "gave other rows" in refusal(drifting, FLAT)


def test_files_with_different_partitions(tmp_path):
    data = simulate(60, (3, 3))
    for name, x in data.items():
        x.round(3 if name == "X1" else 9).to_csv(tmp_path / name, index=False)
    frames = {name: dd.read_csv(tmp_path / name, blocksize=500) for name in data}
    assert frames["X1"].npartitions != frames["X2"].npartitions
    expected = rcpca.fit(BLOCKS, {name: pd.read_csv(tmp_path / name) for name in data})
    assert_same_scores(compute_by_label(rcpca.fit(BLOCKS, frames).scores, slice(None)), expected)
    assert "na=drop" not in refusal(frames | {"X2": frames["X2"].partitions[1:]}, BLOCKS)


@pytest.mark.parametrize("as_array", [False, True])
def test_a_filter_that_empties_the_first_partition(as_array):
    data = simulate(60, (3, 3))
    frame = to_dask(data["X1"].assign(kept=np.arange(60) >= 20))
    frame = frame[frame["kept"]].drop(columns="kept")
    remaining = {name: x[20:] for name, x in data.items()}
    result = rcpca.fit(BLOCKS, remaining | {"X1": frame.to_dask_array() if as_array else frame})
    assert_same_scores(compute_by_label(result.scores, slice(None)), rcpca.fit(BLOCKS, remaining))


def test_an_identifier_is_rejected_as_in_pandas():
    data = simulate()
    data["X1"]["id"] = np.arange(30)
    assert refusal(data | {"X1": to_dask(data["X1"])}) == refusal(data)


def test_groups_from_a_dask_frame_are_matched_by_label():
    data = simulate(60, (3, 3))
    flat = pd.concat(data.values(), axis=1)
    flat["group"] = flat["v1_0"] > 0
    frame = make_reordering_frame(flat)
    plotted = (
        rcpca.plot.scores(rcpca.fit(FLAT, frame), by=frame["group"]).collections[1].get_offsets()
    )
    expected = rcpca.fit(FLAT, flat).scores["super"][flat["group"]]
    np.testing.assert_allclose(np.sort(plotted, 0), np.sort(expected, 0), atol=1e-9)
    frame = make_merged_frame(data)
    for groups in (frame["key"] % 2, np.arange(60) % 2):
        with pytest.raises(rcpca.DataError, match="persist"):
            rcpca.plot.scores(rcpca.fit(FLAT, frame), by=groups)
