"""Agreement that is owed to deflation, to the shape of the blocks or to imputation is shown up."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import rcpca
from tests import paper
from tests.benchmarks.hard_data import SETTINGS, Setting
from tests.helpers import allow_dominant_rows, assert_mentions, simulate

MFA = "super ~ . | method=mfa"
BY_SHAPE = "shape of the data alone"


def u_centred(x):
    k = x @ x.T
    n = len(x)
    np.fill_diagonal(k, 0)
    k = k - (k.sum(axis=0) + k.sum(axis=1)[:, None]) / (n - 2) + k.sum() / ((n - 1) * (n - 2))
    np.fill_diagonal(k, 0)
    return k


def cosine(one, other):
    return np.sum(one * other) / np.linalg.norm(one) / np.linalg.norm(other)


def test_undeflated_correlations_are_those_of_factominer(wine):
    # MFA(wine[, 3:29], c(5, 3, 10, 9), rep("s", 4))$group$correlation, in FactoMineR 2.7
    expected = [
        [0.89, 0.96, 0.89, 0.48, 0.42],
        [0.93, 0.22, 0.16, 0.22, 0.17],
        [0.97, 0.89, 0.90, 0.57, 0.66],
        [0.95, 0.87, 0.30, 0.25, 0.52],
    ]
    result = rcpca.fit(MFA, wine, ncomp=5)
    np.testing.assert_allclose(result.undeflated_correlations, expected, atol=0.005)
    pair = (result.correlations.iloc[3, 3], result.undeflated_correlations.iloc[3, 3])
    summary = result.summary(max_components=4)
    assert_mentions(summary, "correlation undeflated", "{:.3f} {:.3f}".format(*pair))


def test_undeflated_correlations_in_any_mode():
    data = simulate()
    taus = (0, 0.4, 1)
    result = rcpca.fit("super ~ B(X1) + R(X2, tau=0.4) + X3 | ncomp=3, m=3", data)
    for name, x, tau in zip(data, paper.preprocess(data.values()), taus, strict=True):
        expected = [
            cosine(paper.right_side_19(x, tau, y), y) for y in result.scores["super"].T.values
        ]
        np.testing.assert_allclose(result.undeflated_correlations.loc[name], expected)


@pytest.mark.parametrize(("n", "sizes"), [(60, (3, 4, 2)), (20, (50, 4, 30))])
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array, da.from_array])
def test_the_adjusted_rv_is_that_of_u_centring(n, sizes, convert):
    blocks = paper.preprocess(simulate(n, sizes).values())
    table = rcpca.fit("super ~ .", list(map(convert, blocks))).rv_adjusted
    ks = list(map(u_centred, blocks))
    np.testing.assert_allclose(table.iloc[:3, :3], [[cosine(k, j) for j in ks] for k in ks])
    np.testing.assert_allclose(table["super"], [*(cosine(k, sum(ks) - k) for k in ks), 1])


@pytest.mark.parametrize("name", [name for name in SETTINGS if not SETTINGS[name].batches])
@allow_dominant_rows
@pytest.mark.slow
def test_the_adjusted_rv_of_unrelated_blocks_is_near_zero(name):
    sets = (SETTINGS[name].blocks(np.random.default_rng(seed), 0) for seed in range(30))
    found = [rcpca.fit(MFA, blocks, na="impute").rv_adjusted.iloc[0, [1, -1]] for blocks in sets]
    assert np.abs(np.mean(found, axis=0)).max() < 0.03


@pytest.mark.parametrize(
    ("spec", "setting"),
    [
        (MFA, Setting(40, (200, 100))),
        (MFA, Setting(40, (200, 100), row_scale_std=0.5, shared=1)),
        ("super ~ . | method=gcca", Setting(40, (8, 8), shared=3)),
    ],
)
@allow_dominant_rows
def test_a_note_where_the_shape_explains_the_agreement(spec, setting):
    noise, signal = (rcpca.fit(spec, setting.blocks(np.random.default_rng(0), k)) for k in (0, 2))
    assert noise.correlations.to_numpy().min() > 0.85
    assert_mentions(noise.summary(), BY_SHAPE, "rv_adjusted")
    assert BY_SHAPE not in " ".join(signal.summary().notes)


def test_the_note_names_an_unrelated_block_and_spares_real_data(wine, nutrimouse, chickenk):
    blocks = Setting(40, (200, 100)).blocks(np.random.default_rng(0), 1, n_unrelated=1)
    assert_mentions(rcpca.fit(MFA, blocks).summary(), "agreement of 'X3' with the rest")
    for data in (wine, nutrimouse, chickenk):
        assert BY_SHAPE not in " ".join(rcpca.fit(MFA, data).summary().notes)


@pytest.fixture
def unrelated():
    blocks = Setting(100, (20, 20), specific=1).blocks(np.random.default_rng(0), 0)
    return [pd.DataFrame(x, [f"r{i}" for i in range(100)]) for x in blocks]


def test_agreement_is_reported_on_the_rows_that_were_observed(unrelated):
    with pytest.warns(rcpca.DataWarning, match="'X1' and 'X2' are both observed in only 30 of 100"):
        result = rcpca.fit(MFA, [unrelated[0][:65], unrelated[1][35:]], na="impute")
    one, other = (result.scores[b]["comp1"] for b in ("X1", "X2"))
    observed = one[35:65].corr(other[35:65])
    assert result.observed_agreement.loc["X1", "X2"].tolist() == pytest.approx([30, observed])
    assert_mentions(result.summary(), "rows observed in both", f"X1 X2 30 {observed:.3f}")

    unscaled = rcpca.fit("super ~ . | na=impute", [unrelated[0][:80], unrelated[1][20:]])
    common = rcpca.fit("super ~ .", [x[20:80] for x in unrelated])
    assert unscaled.rv.loc["X1", "X2"] == pytest.approx(common.rv.loc["X1", "X2"])
    np.testing.assert_allclose(unscaled.rv_adjusted, common.rv_adjusted)


def test_blocks_that_are_never_observed_together(unrelated):
    with pytest.warns(rcpca.DataWarning, match="only 0 of 100"):
        result = rcpca.fit(
            MFA, [unrelated[0] ** 2, unrelated[0][:50], unrelated[1][50:]], na="impute"
        )
    assert np.isnan([result.rv.loc["X2", "X3"], result.rv_adjusted.loc["X2", "X3"]]).all()
    assert_mentions(result.summary(), "X2 X3 0 -")


def test_a_later_component_does_not_repeat_the_agreement_of_the_first():
    blocks = Setting(400, shared=1.5).blocks(np.random.default_rng(0), 1)
    table = rcpca.fit(MFA, blocks, ncomp=2).observed_agreement
    assert table["comp1"].min() > 0.95 > 0.35 > table["comp2"].abs().max()


def test_scattered_missing_values_do_not_pass_for_agreement():
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        blocks = np.where(rng.random((2, 30, 60)) < 0.35, np.nan, rng.normal(size=(2, 30, 60)))
        result = rcpca.fit("super ~ . | na=impute, scale=true", list(blocks))
        found.append([result.rv_adjusted.iloc[0, 1], BY_SHAPE in " ".join(result.summary().notes)])
    adjusted, noted = np.mean(found, axis=0)
    assert abs(adjusted) < 0.04
    assert noted >= 0.8


@pytest.mark.parametrize("unit", [1, 1e9])
def test_the_adjusted_rv_with_the_rest_is_that_with_the_other_blocks_side_by_side(unit):
    data = simulate(sizes=(4, 3, 5, 2))
    data["X2"] *= unit
    found = rcpca.fit("super ~ .", data).rv_adjusted["super"]
    for name, block in data.items():
        rest = np.hstack([x for other, x in data.items() if other != name])
        pair = rcpca.fit("super ~ . | block_scale=inertia", {"one": block, "rest": rest})
        assert found[name] == pytest.approx(pair.rv_adjusted.loc["one", "rest"], rel=1e-9)


@pytest.mark.parametrize("sizes", [(3, 4), (50, 4)])
def test_rv_coefficients(sizes):
    data = simulate(20, sizes)
    result = rcpca.fit("super ~ . | ncomp=2, scale=true, tau=0.3", data)
    matrices = [*paper.preprocess(data.values(), scale=True), result.scores["super"].to_numpy()]
    kernels = np.array([(x @ x.T).ravel() / np.linalg.norm(x @ x.T) for x in matrices])
    np.testing.assert_allclose(result.rv, kernels @ kernels.T)
    assert list(result.rv.columns) == ["X1", "X2", "super"]
