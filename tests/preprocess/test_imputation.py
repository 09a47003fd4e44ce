"""The option `na` after the transforms, and what na=impute and na=model have in common."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import rcpca
from tests.benchmarks.imputation import errors
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate
from tests.preprocess.test_transforms import simulate_counts

pytestmark = pytest.mark.filterwarnings("ignore:Row .* accounts for")


def test_na_applies_to_the_values_that_are_missing_after_the_transforms():
    data = simulate_counts() | {
        "site": pd.Series(["a"] * 2 + ["b", "c"] * 14, simulate_counts()["X"].index)
    }
    data["X"].iloc[::2, 0] = np.nan
    data["X"].iloc[:2, -1] = -9
    call = "prevalent(missing(X, value=-9), share=0.8)"
    by_hand = data["X"].mask(data["X"] == -9).pipe(lambda x: x.loc[:, (x > 0).mean() >= 0.8])
    message = refusal(data, f"super ~ {call} + Y")
    assert_mentions(message, "after its transforms", "'v1_11', row 'r0' is missing", "censored(X)")
    result = rcpca.fit(f"super ~ {call} + Y | na=drop, groups=site", data)
    plain = rcpca.fit("super ~ X + Y | na=drop, groups=site", data | {"X": by_hand})
    assert_same_scores(result, plain)
    assert_frame_equal(result.group_explained_variance, plain.group_explained_variance)
    assert_mentions(result.summary(), "2 rows of 30 dropped, for 2 missing values (2 in X)")
    with pytest.warns(rcpca.DataWarning, match="excluded 2 new rows: 'r0' and 'r1'"):
        scores = result.transform(data | {"site": data["site"].replace("a", "b")})
    assert_same_scores(scores, result)


def test_a_missing_value_code_in_a_response_is_never_imputed():
    data = simulate_counts()
    data["Y"].iloc[4, 0] = -9
    with pytest.warns(rcpca.DataWarning, match="missing value in the response.*'r4'"):
        result = rcpca.fit("missing(Y, value=-9) ~ X | na=impute", data)
    assert_same_scores(result, rcpca.fit("Y ~ X", {b: x.drop("r4") for b, x in data.items()}))


@pytest.fixture
def incomplete():
    data = simulate(strength=2)
    data["X1"].iloc[[0, 5], [0, 1]] = np.nan
    data["X3"] = data["X3"].drop("r7").assign(kind=[None, *["a", "b"] * 14])
    return data


def test_impute_keeps_every_row_and_works_on_new_ones(incomplete):
    result = rcpca.fit("super ~ . | na=impute, scale=true, ncomp=2", incomplete)
    assert len(result.scores["super"]) == 30
    assert_mentions(result.summary(), "11 values", "imputed", "1 row absent from a block")
    assert_same_scores(result.transform(incomplete), result)
    for row in ("r0", "r7"):
        single_row = result.transform({b: x.reindex([row]) for b, x in incomplete.items()})
        assert_same_scores(single_row, {b: y.loc[[row]] for b, y in result.scores.items()})
    assert_same_scores(
        result.transform({b: x[x.index == "r7"] for b, x in incomplete.items()}), single_row
    )


def test_imputation_recovers_a_table_of_low_rank():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 12)) * np.logspace(-3, 3, 12) + 50
    incomplete = np.where(rng.random(x.shape) < 0.1, np.nan, x)
    incomplete[3, :4] = np.nan
    spec = "super ~ . | scale=true, ncomp=2, na=impute"
    complete = rcpca.fit(spec, np.hsplit(x, 3))
    assert_same_scores(rcpca.fit(spec, np.hsplit(incomplete, 3)), complete, 1e-3)
    assert_same_scores(complete.transform(np.hsplit(incomplete, 3)), complete, 1e-6)


def test_imputation_does_not_depend_on_the_order_of_the_rows(incomplete):
    result = rcpca.fit("super ~ . | na=impute", incomplete)
    backwards = rcpca.fit("super ~ . | na=impute", {b: x.iloc[::-1] for b, x in incomplete.items()})
    assert_same_scores({b: y.iloc[::-1] for b, y in backwards.scores.items()}, result)


@pytest.mark.parametrize("name", rcpca.datasets.names())
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Rows 'T1' and 'T2' account for")
def test_imputation_beats_column_means(name):
    modelled, imputed, means = errors(name, repeats=30).mean(axis=0)
    assert max(modelled, imputed) < means


@pytest.mark.parametrize("na", ["impute", "model"])
@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
def test_a_row_that_lacks_a_block_is_imputed_within_the_range_of_those_that_have_it(na, tmp_path):
    rng = np.random.default_rng(0)
    factor = rng.uniform(-1, 1, size=(40, 1))
    factor[:2] = [[8], [-8]]
    a, b = (pd.DataFrame(factor + 0.05 * rng.normal(size=(40, 30))) for _ in "ab")
    result = rcpca.fit("super ~ .", {"A": a, "B": b[2:]}, na=na)
    extremes = [b[2:].mean(axis=1).max(), b[2:].mean(axis=1).min()]
    assert_allclose(result.completed["B"][:2].mean(axis=1), extremes, atol=0.1)

    # A new row that is ten times as extreme is imputed alike, also by a stored fit.
    rcpca.save(result, tmp_path / "fit.rcpca")
    for fit in (result, rcpca.load(tmp_path / "fit.rcpca")):
        scores = fit.transform({"A": 10 * a[:2], "B": b[:2] * np.nan})
        assert_allclose(scores["B"], result.scores["B"][:2], rtol=0.05)


@pytest.mark.parametrize("na", ["impute", "model"])
@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
def test_a_narrow_block_that_no_row_has_most_of_is_still_imputed(na):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(90, 1))
    a, b = (factor + 0.3 * rng.normal(size=(90, 6)) for _ in "ab")
    missing = (np.arange(90)[:, None] + np.arange(6)) % 3 > 0
    missing[np.abs(factor).argmin()] = False  # one complete row, which gives no range
    imputed = rcpca.fit("super ~ .", {"A": a, "B": np.where(missing, np.nan, b)}, na=na).completed
    assert np.mean((imputed["B"].to_numpy() - b)[missing] ** 2) < 0.2


@pytest.mark.parametrize(
    ("width", "n_observed", "has_block"),
    [(10, 6, True), (10, 5, False), (200, 20, True), (200, 19, False)],
)
def test_a_row_has_a_block_with_over_half_of_its_cells_or_twenty(width, n_observed, has_block):
    data = simulate(30, (4, width))
    data["X2"].iloc[0, n_observed:] = np.nan
    result = rcpca.fit("super ~ . | na=model", data)
    assert result.observed_agreement["rows"].tolist() == [29 + has_block]


@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
def test_the_levels_of_a_category_count_as_one_cell():
    data = simulate(50, (4, 3))
    data["X2"]["kind"] = [f"k{i // 2}" for i in range(50)]
    data["X2"].iloc[0, :3] = np.nan
    assert rcpca.fit("super ~ . | na=model", data).observed_agreement["rows"].tolist() == [49]


def test_momentum_does_not_change_the_agreement_of_large_blocks(monkeypatch):
    rng = np.random.default_rng(0)
    data = simulate(60, (200, 200))
    data = {name: x.mask(rng.random(x.shape) < 0.1) for name, x in data.items()}
    accelerated = rcpca.fit("super ~ . | na=impute", data).rv_adjusted.to_numpy()
    monkeypatch.setattr("rcpca.preprocess.imputation._MIN_ACCELERATED_CELLS", np.inf)
    plain = rcpca.fit("super ~ . | na=impute", data).rv_adjusted.to_numpy()
    assert 0 < np.abs(accelerated - plain).max() < 1e-5
