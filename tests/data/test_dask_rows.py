"""Dask gives a partition's rows in a new order each time after a merge, a shuffle or a sort."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate

FLAT = "super ~ A(X1 = v1_*) + B(X2 = v2_*) | scale=true, ncomp=2"
BLOCKS = "super ~ A(X1) + B(X2) | scale=true, ncomp=2"
READINGS = itertools.count()


def lazy(frame, npartitions=4):
    return dd.from_pandas(frame, npartitions=npartitions, sort=False)


def reordering(frame, then=lambda partition: partition):
    """What a shuffle does at its worst: another order at every single reading."""
    return lazy(frame).map_partitions(
        lambda partition: then(partition.sample(frac=1, random_state=next(READINGS))), meta=frame
    )


def merged(data):
    one, other = (x.assign(key=np.arange(len(x))).reset_index(drop=True) for x in data.values())
    return lazy(one).merge(lazy(other.sample(frac=1, random_state=0)), on="key")


def by_label(scores, rows):
    return {name: frame.compute().loc[rows] for name, frame in scores.items()}


@pytest.fixture(params=[(200, (3, 3)), (24, (30, 4))], ids=["tall", "wide"])
def data(request):
    return simulate(*request.param)


@pytest.mark.parametrize(
    "make",
    [
        reordering,
        lambda x: lazy(x.assign(key=np.arange(len(x)) % 7)).sort_values("key"),
        lambda x: lazy(x.assign(key=np.arange(len(x)) % 3), 8).shuffle("key"),
    ],
    ids=["always reordered", "sorted with ties", "shuffled into empty partitions"],
)
@pytest.mark.slow
def test_a_flat_frame_gives_the_right_fit_and_each_row_its_own_scores(make, data):
    flat = pd.concat(data.values(), axis=1)
    expected, result = rcpca.fit(FLAT, flat), rcpca.fit(FLAT, make(flat))
    assert_same_scores(by_label(result.scores, flat.index), expected)
    assert_same_scores(by_label(expected.transform(make(flat)), flat.index), expected)
    np.testing.assert_allclose(rcpca.certify(result).criterion, expected.criterion)


@pytest.mark.slow
def test_a_merged_frame_gives_the_right_fit_and_says_that_its_index_is_no_use(data):
    expected = rcpca.fit(BLOCKS, data)
    for _ in range(3):
        result = rcpca.fit(FLAT, merged(data))
        assert_same_scores(result.weights, expected.weights)
    with pytest.warns(rcpca.DataWarning, match="cannot be matched to its rows"):
        scores = result.scores["super"].compute()
    np.testing.assert_allclose(np.sort(scores, 0), np.sort(expected.scores["super"], 0), atol=1e-9)


@pytest.mark.parametrize("as_array", [False, True])
def test_blocks_cut_from_a_merged_frame_are_refused_until_it_is_persisted(data, as_array):
    def blocks(frame):
        cut = {name: frame[list(x)] for name, x in data.items()}
        return {b: x.to_dask_array(lengths=True) for b, x in cut.items()} if as_array else cut

    assert_mentions(refusal(blocks(merged(data)), BLOCKS), "'X1'", "merged", "persist()")
    result = rcpca.fit(BLOCKS, blocks(merged(data).persist()))
    assert_same_scores(result.weights, rcpca.fit(BLOCKS, data).weights)


def test_one_array_from_a_merged_frame(data):
    array = merged(data).drop(columns="key").to_dask_array(lengths=True)
    width = data["X1"].shape[1]
    terms = f"A(X1 = 0:{width - 1}) + B(X2 = {width}:{array.shape[1] - 1})"
    result = rcpca.fit(f"super ~ {terms} | scale=true, ncomp=2", array)
    assert_same_scores(result.weights, rcpca.fit(BLOCKS, data).weights)


def test_beside_other_blocks_labels_pair_the_rows_and_positions_do_not(data):
    expected = rcpca.fit(BLOCKS, data)
    result = rcpca.fit(BLOCKS, data | {"X1": reordering(data["X1"])})
    assert_same_scores(by_label(result.scores, data["X1"].index), expected)
    beside_array = {"X1": reordering(data["X1"]), "X2": data["X2"].to_numpy()}
    renumbered = {
        b: reordering(x.reset_index(drop=True), lambda part: part.set_axis(np.sort(part.index)))
        for b, x in data.items()
    }
    for unsafe in (beside_array, renumbered):
        assert_mentions(refusal(unsafe, BLOCKS), "computed again", "persist()")


@pytest.mark.slow
def test_frames_that_set_index_has_put_in_order(data):
    def indexed(x, seed):
        rows = x.assign(key=np.arange(1, len(x) + 1)).sample(frac=1, random_state=seed)
        return lazy(rows.reset_index(drop=True)).set_index("key")

    expected = rcpca.fit(BLOCKS, data)
    for other in (indexed(data["X2"], 2), data["X2"].to_numpy()):
        result = rcpca.fit(BLOCKS, {"X1": indexed(data["X1"], 1), "X2": other})
        assert_same_scores(by_label(result.scores, slice(None)), expected)


def test_a_frame_whose_values_change_is_refused(data):
    flat = pd.concat(data.values(), axis=1)
    drifting = lazy(flat).map_partitions(lambda part: part + next(READINGS), meta=flat)
    assert "gave other rows" in refusal(drifting, FLAT)


def test_files_that_are_cut_into_other_partitions(tmp_path):
    data = simulate(60, (3, 3))
    for name, x in data.items():
        x.round(3 if name == "X1" else 9).to_csv(tmp_path / name, index=False)
    frames = {name: dd.read_csv(tmp_path / name, blocksize=500) for name in data}
    assert frames["X1"].npartitions != frames["X2"].npartitions
    expected = rcpca.fit(BLOCKS, {name: pd.read_csv(tmp_path / name) for name in data})
    assert_same_scores(by_label(rcpca.fit(BLOCKS, frames).scores, slice(None)), expected)
    assert "na=drop" not in refusal(frames | {"X2": frames["X2"].partitions[1:]}, BLOCKS)


@pytest.mark.parametrize("as_array", [False, True])
def test_a_filter_that_empties_the_first_partition(as_array):
    data = simulate(60, (3, 3))
    frame = lazy(data["X1"].assign(kept=np.arange(60) >= 20))
    frame = frame[frame["kept"]].drop(columns="kept")
    rest = {name: x[20:] for name, x in data.items()}
    result = rcpca.fit(BLOCKS, rest | {"X1": frame.to_dask_array() if as_array else frame})
    assert_same_scores(by_label(result.scores, slice(None)), rcpca.fit(BLOCKS, rest))


def test_an_identifier_is_refused_as_in_pandas():
    data = simulate()
    data["X1"]["id"] = np.arange(30)
    assert refusal(data | {"X1": lazy(data["X1"])}) == refusal(data)


def test_groups_from_a_dask_frame_are_matched_by_label():
    data = simulate(60, (3, 3))
    flat = pd.concat(data.values(), axis=1)
    flat["group"] = flat["v1_0"] > 0
    frame = reordering(flat)
    drawn = (
        rcpca.plot.scores(rcpca.fit(FLAT, frame), by=frame["group"]).collections[1].get_offsets()
    )
    expected = rcpca.fit(FLAT, flat).scores["super"][flat["group"]]
    np.testing.assert_allclose(np.sort(drawn, 0), np.sort(expected, 0), atol=1e-9)
    frame = merged(data)
    for groups in (frame["key"] % 2, np.arange(60) % 2):
        with pytest.raises(rcpca.DataError, match="persist"):
            rcpca.plot.scores(rcpca.fit(FLAT, frame), by=groups)
