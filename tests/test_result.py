"""A Result's labels, pickles and independence of its data."""

import copy
import inspect
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.result import get_record
from tests import paper
from tests.helpers import DEFLATIONS, assert_mentions, assert_same_scores, column, simulate

SPEC = "super ~ A(rest) + A(shaken) + B(visual) | m=4, tau_super=0, scale=true"


def test_labels_and_pickles(wine):
    result = rcpca.fit(SPEC, wine, ncomp=2)
    assert list(result.scores) == ["rest", "shaken", "visual", "super"]
    assert result.scores["super"].index.equals(wine["rest"].index)
    assert list(result.scores["super"].columns) == ["comp1", "comp2"]
    assert result.weights["super"].index[5] == ("shaken", "Odor.Intensity")
    copy = pickle.loads(pickle.dumps(result))
    assert copy.model == result.model
    assert_same_scores(copy.transform(wine), result)


def test_a_result_shares_nothing_with_its_data_or_its_tables():
    data = {b: x.to_numpy(copy=True) for b, x in simulate(10, (30, 3)).items()}
    before = {b: x.copy() for b, x in data.items()}
    result, twin = (rcpca.fit("super ~ . | scale=true, ncomp=2", d) for d in (data, before))
    np.testing.assert_array_equal(data["X1"], before["X1"])
    data["X1"][:] = 0
    result.weights["X1"].iloc[:] = 0
    assert_same_scores(result, twin)
    assert_same_scores(result.transform(before), twin)
    assert str(result.summary()) == str(twin.summary())


MIXED_MODES = "super ~ R(X1, tau=0.3) + B(X2) + A(X3) | m=3, ncomp=3, scale=true"


def rows(data, which):
    return {name: block.iloc[which] for name, block in data.items()}


@pytest.mark.parametrize("strategy", DEFLATIONS)
@pytest.mark.parametrize("tau_super", [0, 0.5])
@pytest.mark.parametrize("sizes", [(4, 4, 4), (40, 4, 6)])
def test_new_rows_are_deflated_as_the_training_rows_were(strategy, tau_super, sizes):
    data = simulate(36, sizes)
    train = rows(data, slice(30))
    result = rcpca.fit(MIXED_MODES, train, deflation=strategy, tau_super=tau_super)
    assert_same_scores(result.transform(train), result, 1e-12)
    scores = result.transform(data)
    assert_same_scores(result.transform(rows(data, [33])), rows(scores, [33]), 1e-12)

    # All the rows go through each deflation, whose coefficients come from the first 30.
    def less(x, q):
        return x - np.outer(q, q[:30] @ x[:30]) / (q[:30] @ q[:30])

    blocks = [((x - x[:30].mean()) / x[:30].std(ddof=0)).to_numpy() for x in data.values()]
    superblock = np.hstack(blocks)
    for h in range(3):
        y = superblock @ column(result.weights["super"], h)
        np.testing.assert_allclose(column(scores["super"], h), y, atol=1e-8)
        for b, (name, x) in enumerate(zip(data, blocks, strict=True)):
            own = x @ column(result.weights[name], h)
            np.testing.assert_allclose(column(scores[name], h), own, atol=1e-8)
            if strategy == "loading":
                blocks[b] = paper.residual_on(x.T, x[:30].T @ y[:30]).T
            elif strategy != "super":
                blocks[b] = less(x, y if strategy == "global" else own)
        superblock = less(superblock, y) if strategy in ("own", "super") else np.hstack(blocks)


def test_blocks_and_columns_are_matched_by_name():
    data = simulate()
    result = rcpca.fit(MIXED_MODES, data)
    jumbled = {b: x.iloc[:, ::-1].assign(note="text") for b, x in reversed(data.items())}
    jumbled["X2"] = jumbled["X2"].iloc[::-1]
    flat = pd.concat(data.values(), axis=1)
    arrays = {b: x.to_numpy() for b, x in data.items()}
    for new in (jumbled | {"other": None}, flat, pd.concat(data, axis=1), arrays):
        assert_same_scores(result.transform(new), result)
    for one in (rows(data, 4), flat.iloc[4], {b: x[4] for b, x in arrays.items()}):
        assert_same_scores(result.transform(one), rows(result.scores, [4]))


def test_what_is_missing_is_named():
    data = simulate()
    result = rcpca.fit(MIXED_MODES, data)
    cases = [
        ({"X1": data["X1"], "X3": data["X3"]}, ["block 'X2'"]),
        (data | {"X2": data["X2"].rename(columns={"v2_1": "V2_1"})}, ["'v2_1'", "mean 'V2_1'"]),
        (data | {"X2": np.ones((30, 7))}, ["'X2'", "7 columns", "has 3"]),
        (data | {"X2": data["X2"].assign(v2_0=np.nan)}, ["'X2'", "'v2_0'", "'r0'"]),
        (data | {"X2": data["X2"].assign(v2_0="low")}, ["'X2'", "'v2_0'", "'low'"]),
    ]
    for new, parts in cases:
        with pytest.raises(rcpca.DataError) as caught:
            result.transform(new)
        assert_mentions(caught.value, *parts)


def test_a_flat_table_cannot_stand_for_blocks_that_share_a_name():
    data = {b: x.set_axis(list("abc"), axis=1) for b, x in simulate(sizes=(3, 3)).items()}
    with pytest.raises(rcpca.DataError, match="both have a column 'a'"):
        rcpca.fit("super ~ .", data).transform(data["X1"])


@pytest.mark.parametrize(
    "plain",
    [
        dict,
        copy.copy,
        copy.deepcopy,
        lambda scores: {**scores},
        lambda scores: type(scores)(scores.items()),
        lambda scores: {} | scores,
        lambda scores: scores | {},
        lambda scores: scores.copy(),
        lambda scores: dict(scores.items()),
        lambda scores: dict(zip(scores, scores.values(), strict=True)),
        lambda scores: pickle.loads(pickle.dumps(scores)),
        lambda scores: {name: scores.get(name) for name in scores},
        lambda scores: {name: scores.setdefault(name) for name in scores},
        lambda scores: {name: scores.pop(name) for name in list(scores)},
        lambda scores: dict([scores.popitem() for _ in range(len(scores))][::-1]),
        lambda scores: {name: pd.concat(scores).loc[name] for name in scores},
    ],
)
def test_scores_are_an_ordinary_dict(plain, wine):
    one, other = (rcpca.fit("super ~ .", wine).scores for _ in range(2))
    found = plain(one)
    assert isinstance(one, dict)
    assert list(found) == [*wine, "super"]
    for name, table in dict.items(found):
        pd.testing.assert_frame_equal(table, other[name])


def test_the_dict_of_scores_shows_keeps_and_compares_its_tables(wine):
    scores = rcpca.fit("super ~ .", wine).scores
    assert repr(scores).count("comp1") == len(scores)
    assert scores["rest"] is scores["rest"]
    assert scores == dict(scores)
    assert scores.get("absent", 1) == 1


STORED = sorted((Path(__file__).parent / "fixtures").glob("*/*.rcpca"))


@pytest.mark.parametrize(
    ("spec", "absent"),
    [
        ("super ~ .", {"vip", "coefficients", "intercepts"}),
        ("X1 ~ .", {"eigenvalues"}),
        ("X1 ~ K(X2) + X3", {"eigenvalues", "vip", "coefficients", "intercepts"}),
    ],
)
def test_a_table_that_a_fit_lacks_is_not_among_its_members(spec, absent):
    result = rcpca.fit(spec, simulate())
    absent = absent | {"group_loadings", "group_explained_variance"}
    assert {name for name in dir(result) if not hasattr(result, name)} == absent
    assert "scores" in dict(inspect.getmembers(result))
    for name in absent:
        with pytest.raises(rcpca.SpecError) as caught:
            getattr(result, name)
        assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_table_that_needs_the_data_is_absent_from_a_fit_saved_without_it(tmp_path):
    loaded = rcpca.load(rcpca.save(rcpca.fit("super ~ .", simulate()), tmp_path / "fit"))
    assert not hasattr(loaded, "completed")
    with pytest.raises(rcpca.DataError, match="saved without it"):
        _ = loaded.completed


@pytest.mark.filterwarnings("ignore:This fit was stored by rcpca 0.2.0")
@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_fit_of_an_earlier_release_has_the_later_tables(path):
    result = rcpca.load(path)
    members = dict(inspect.getmembers(result))
    for table in ("variables", "blocks", "components", "rows"):
        assert "component" in result.tidy(table)
    options = result.model.options
    if "eigenvalues" in members and not options.row_weights:
        expected = (result.covariances**2).sum() / result.scores["super"].var(ddof=0)
        np.testing.assert_allclose(result.eigenvalues, expected)
    if not ("K(" in str(result.model) or options.groups or options.adjust):
        assert list(result.inverse_transform()) == list(result.model.blocks)


def test_fits_with_the_same_loadings_need_not_be_the_same(tmp_path):
    data = simulate()
    spec = "super ~ B(.) | tau_super=0"
    result = rcpca.fit(spec, data)
    record = get_record(result)
    for same in (rcpca.fit(spec, data), rcpca.load(rcpca.save(result, tmp_path / "fit"))):
        assert record.is_same_fit(get_record(same))
    others = [
        rcpca.fit(spec, data, scale=True),
        rcpca.fit(spec, {name: block[::-1] for name, block in data.items()}),
        rcpca.fit(spec, {name: block.add_prefix("new") for name, block in data.items()}),
    ]
    for other in others:
        np.testing.assert_allclose(other.loadings["super"], result.loadings["super"])
        assert not record.is_same_fit(get_record(other))


def test_fits_in_large_units_are_told_apart():
    fits = [
        rcpca.fit("super ~ B(.) | tau_super=0", {b: x * unit for b, x in simulate().items()})
        for unit in (1e12, 1e13)
    ]
    assert not get_record(fits[0]).is_same_fit(get_record(fits[1]))
