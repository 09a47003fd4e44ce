import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.inference.resampling import Plan
from tests.benchmarks import calibration
from tests.benchmarks.hard_data import Setting
from tests.helpers import allow_dominant_rows, assert_mentions, simulate


@pytest.mark.parametrize("options", ["ncomp=1", "ncomp=2, deflation=block"])
@allow_dominant_rows
def test_the_score_is_that_of_fit_and_transform_by_hand(options):
    data = simulate(30, (40, 3, 4))
    spec = f"super ~ X1 + X2 + B(X3) | scale=true, block_scale=inertia, {options}"
    tuning = rcpca.tune(spec, data, tau=[0.2, "auto"], m=[1, 4], cv=3, seed=2)
    for row in tuning.table.itertuples():
        pooled = []
        for _, test in Plan(np.zeros(30, int)).folds(3, 2):
            result = rcpca.fit(
                spec, {b: x.drop(x.index[test]) for b, x in data.items()}, tau=row.tau, m=row.m
            )
            new = result.transform({b: x.iloc[test] for b, x in data.items()})
            pooled.append([new[b] / result.scores[b].std(ddof=0) for b in data])
        z = np.concatenate(pooled, axis=1)
        z /= np.linalg.norm(z, axis=1, keepdims=True)
        expected = np.mean([(z[a] * z[b]).sum(axis=0) for a, b in [(0, 1), (0, 2), (1, 2)]])
        assert row.score == pytest.approx(expected, abs=1e-4)
    best = tuning.table.loc[tuning.table["rank"] == 1].iloc[0]
    assert (tuning.best.options.tau, tuning.best.options.m) == (best["tau"], best["m"])
    assert_mentions(tuning, "3 folds of 30 rows", f"{best['score']:.3f}")


def test_overfitting_loses_and_noise_scores_nothing():
    tuning = rcpca.tune("super ~ . | tau_super=0", simulate(40, (20, 20), strength=0.7), tau=[0, 1])
    assert tuning.best.options.tau == 1
    noise = simulate(200, strength=0)
    noise["X1"].iloc[:60] = noise["X2"].iloc[140:] = np.nan
    spec = "super ~ . | ncomp=3, na=impute, tau_super=0"
    assert rcpca.tune(spec, noise, tau=[0, 1]).table["score"].abs().max() < 0.1


def test_blocks_of_a_flat_table_and_a_candidate_that_fails():
    flat = pd.concat(simulate(15, (12, 3)).values(), axis=1)
    with pytest.warns(rcpca.ConvergenceWarning, match="1 candidate failed"):
        tuning = rcpca.tune("super ~ (a = v1_*) + A(b = v2_*)", flat, tau=[0, 0.5])
    assert tuning.table["score"].isna().tolist() == [True, False]
    assert rcpca.fit(tuning.best, flat).tau.tolist() == [0.5, 1, 1]


@pytest.mark.parametrize(
    ("spec", "arguments", "says"),
    [
        (".", {}, "nothing to tune"),
        (".", {"tau": []}, "empty"),
        (".", {"tau": [2]}, "from 0 to 1"),
        ("A(.)", {"tau": [0.5]}, "every term here has one"),
        (". | method=hpca", {"m": [2, 4]}, "contradicts"),
        ("X1", {"m": [2]}, "one block"),
        (".", {"m": [2], "cv": 31}, "too few"),
    ],
)
def test_what_tune_refuses(spec, arguments, says):
    with pytest.raises(rcpca.RcpcaError, match=says):
        rcpca.tune(f"super ~ {spec}", simulate(), **arguments)


@pytest.mark.parametrize(("n_shared", "specific"), [(0, 1), (1, 0)])
@pytest.mark.slow
def test_the_standard_error_is_the_scatter_of_the_score(n_shared, specific):
    setting = Setting(40, (20, 20), specific=specific)
    scores, errors = np.transpose([calibration.tuned(s, setting, n_shared) for s in range(100)])
    assert 0.85 < errors.mean() / scores.std() < 1.35


@pytest.mark.parametrize(
    ("grid", "says"),
    [
        ([0.01, 0.1, 0.5], "The best tau, 0.5, is at the edge of the grid, so a larger"),
        ([0.01, 0.1, 1], None),
        ([0.5], None),
    ],
)
def test_a_best_value_at_the_edge_of_the_grid(grid, says):
    tuning = rcpca.tune("super ~ . | tau_super=0", simulate(40, (20, 20), strength=0.7), tau=grid)
    assert tuning.best.options.tau == grid[-1]
    notes = " ".join(tuning.summary().notes)
    assert says in notes if says else "edge" not in notes
