"""Resampling of dependent rows: repeated measures (subject=) and time series (series=true)."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.inference.resampling import SubjectPlan, TimeSeriesPlan
from rcpca.model.samples import Sampler
from tests.benchmarks.designs import Design
from tests.helpers import allow_dominant_rows, assert_mentions, assert_same_scores, refusal
from tests.simulated import (
    make_paired_data,
    make_repeated_measures,
)

pytestmark = [allow_dominant_rows, pytest.mark.filterwarnings("ignore:The intervals of the weig")]


MULTILEVEL = "subject=who, groups=who"


@pytest.fixture
def sampled_rows(monkeypatch):
    """The rows of every refit, each as often as it was sampled."""
    calls = []
    take = Sampler.take_and_preprocess

    def spy(self, rows, counts=None):
        calls.append(rows if counts is None else rows.repeat(counts))
        return take(self, rows, counts)

    monkeypatch.setattr(Sampler, "take_and_preprocess", spy)
    return calls


# Each refits, and its summary names the unit. A fit's own refits are for its probabilities.
ANALYSES = {
    "fit": lambda spec, data: rcpca.fit(spec, data).predict_proba(data),
    "bootstrap": lambda spec, data: rcpca.bootstrap(rcpca.fit(spec, data), 4),
    "stability": lambda spec, data: rcpca.stability(rcpca.fit(spec, data), 4),
    "diagnose": lambda spec, data: rcpca.diagnose(rcpca.fit(spec, data), data),
    "tune": lambda spec, data: rcpca.tune(spec, data, cv=3, ncomp=[1]),
    "validate": lambda spec, data: rcpca.validate(spec, data, cv=2),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_every_refit_takes_whole_subjects(name, sampled_rows):
    analysis = ANALYSES[name]("y ~ S(A, keep=3) | subject=who", make_repeated_measures())
    multiplicity = np.array([np.bincount(rows, minlength=60) for rows in sampled_rows]).reshape(
        -1, 20, 3
    )
    assert (multiplicity == multiplicity[:, :, :1]).all()
    assert (multiplicity == 0).any(axis=(1, 2)).sum() >= 3
    if name != "fit":
        assert_mentions(analysis, "Unit: 20 whole subjects, by 'who'")


@pytest.mark.parametrize("name", ANALYSES)
def test_every_refit_of_a_series_takes_runs_of_rows(name, sampled_rows):
    data = Design(n=60, alike=0.9).data(np.random.default_rng(0), 1)
    data["y"] = pd.Series(pd.Categorical(data["B"][:, 0] > np.median(data["B"][:, 0])))
    analysis = ANALYSES[name]("y ~ S(A, keep=3) | series=true", data)
    cuts = [np.count_nonzero(np.diff(np.isin(np.arange(60), rows))) for rows in sampled_rows]
    # Rows that were sampled independently would have about 20 to 30.
    assert 1 <= max(cuts) <= (12 if name in ("bootstrap", "stability") else 3)
    if name != "fit":
        assert_mentions(analysis, "Unit: runs of consecutive rows")


@pytest.mark.parametrize("option", ["subject=who", "series=true"])
def test_the_fit_is_unchanged_and_a_stored_one_keeps_its_unit(option, tmp_path):
    data = make_repeated_measures(1)
    result = rcpca.fit(f"super ~ A + B | {option}", data)
    assert_same_scores(result, rcpca.fit("super ~ A + B", data))
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data=True))
    actual, expected = (rcpca.permutation_test(each, 19).null for each in (result, loaded))
    np.testing.assert_allclose(actual, expected, rtol=1e-6)


def test_unrelated_subjects_share_nothing_and_predict_nothing():
    data = make_repeated_measures(widths=(40, 40))
    with pytest.warns(
        rcpca.DataWarning, match="Adjacent rows are correlated in the blocks 'A' and"
    ):
        naive = rcpca.permutation_test(rcpca.fit("super ~ A + B", data), 39)
    assert naive.n_shared > 0
    assert_mentions(naive, "subject=NAME", "Unit: rows, taken as independent")
    assert rcpca.permutation_test(rcpca.fit("super ~ A + B | subject=who", data), 39).n_shared == 0
    with pytest.warns(rcpca.DataWarning, match="series=true"):
        optimistic = rcpca.tune("y ~ A + B", data, ncomp=[2]).table["score"][0]
    by_option = rcpca.tune("y ~ A + B | subject=who", data, ncomp=[2]).table
    pd.testing.assert_frame_equal(
        by_option, rcpca.tune("y ~ A + B", data, ncomp=[2], groups=data["who"]).table
    )
    assert by_option["score"][0] < 0.65 < 0.75 < optimistic


def test_repeated_labels_are_pointed_out_but_not_sorted_rows_or_named_batches():
    rng = np.random.default_rng(0)
    labels = [f"p{i % 10}" for i in range(30)]
    data = {b: pd.DataFrame(rng.normal(size=(30, 3)), labels) for b in "AB"}
    with pytest.warns(rcpca.DataWarning, match="Several rows have the label 'p0'"):
        rcpca.permutation_test(rcpca.fit("super ~ .", data), 1)
    factor = np.sort(rng.normal(size=(200, 1)), axis=0)
    in_order = {b: 2 * factor + rng.normal(size=(200, 4)) for b in "AB"}
    assert "WARNING: N" not in str(rcpca.permutation_test(rcpca.fit("super ~ .", in_order), 1))
    batches = Design(sizes=(10,) * 8, alike=0.8).data(rng, 0)
    result = rcpca.fit("super ~ A + B", batches)
    assert "WARNING: N" not in str(rcpca.permutation_test(result, 1, strata=batches["who"]))


def test_copies_of_rows_add_nothing_once_they_are_subjects():
    data = Design(n=20).data(np.random.default_rng(0), 1)
    copies = {name: x.repeat(3, axis=0) for name, x in data.items()}
    once, thrice = (rcpca.fit("super ~ A + B | subject=who", d) for d in (data, copies))
    actual, expected = (rcpca.bootstrap(result, 10).weights for result in (once, thrice))
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-8)
    actual, expected = (
        rcpca.permutation_test(result, 199).null.mean() for result in (once, thrice)
    )
    np.testing.assert_allclose(actual, expected, rtol=0.05)


def test_a_permuted_response_stays_constant_within_subjects():
    who = np.arange(6).repeat([1, 2, 2, 3, 4, 6])
    donors = who[SubjectPlan(np.zeros(18, int), who).permute_response(10, np.random.default_rng(0))]
    for each in donors:
        assert len(set(zip(who, each, strict=True))) == len(set(each)) == 6
    assert (donors != who).mean() > 0.5


def test_pairs_can_be_validated_and_resampled():
    data = make_paired_data()
    spec = "y ~ A + B | scale=true, "
    within, between = (rcpca.validate(spec + o, data, cv=3) for o in (MULTILEVEL, "subject=who"))
    assert within.scores["estimate"]["auc"] > 0.95 > 0.8 > between.scores["estimate"]["auc"]
    result = rcpca.fit(spec + MULTILEVEL, data)
    assert rcpca.permutation_test(result, 99).n_shared == 1
    assert rcpca.bootstrap(result, 5).n_failed == 0


def test_a_number_is_scored_on_its_changes_within_held_out_subjects():
    data = make_paired_data()
    data["y"] = (data["y"] == "after") + 100.0 * data["who"]
    validation = rcpca.validate(f"y ~ A + B | {MULTILEVEL}", data, cv=3)
    estimate, _, baseline = validation.scores.loc["rmse"]
    assert estimate < 0.3
    assert baseline == pytest.approx(0.5)


def test_invalid_uses_of_subject_and_series():
    data = make_repeated_measures()
    assert "is constant within subjects" in refusal(data, f"y ~ A | {MULTILEVEL}")
    both = "super ~ A + B | subject=who, series=true"
    assert "Use subject alone" in refusal(data, both, rcpca.SpecError)
    with pytest.raises(rcpca.SpecError, match='Use "flip"'):
        rcpca.permutation_test(rcpca.fit("super ~ A + B | series=true", data), resample="shuffle")
    with pytest.raises(rcpca.DataError, match="20 subjects cannot fill cv=30"):
        rcpca.validate("y ~ A | subject=who", data, cv=30)
    with pytest.raises(rcpca.DataError, match="name them in the option subject too"):
        rcpca.tune("y ~ A | groups=who", make_paired_data(), ncomp=[1], groups="who")
    with pytest.raises(rcpca.DataError, match="one subject cannot be resampled"):
        rcpca.bootstrap(rcpca.fit("super ~ A + B | subject=who", data | {"who": np.ones(60)}))
    with pytest.warns(rcpca.ConvergenceWarning, match="of one subject"):
        rcpca.fit("y ~ A | subject=who", data | {"who": np.ones(60)}).predict_proba(data)
    few = rcpca.fit("super ~ A + B | subject=who", data | {"who": np.arange(60) // 15})
    with pytest.warns(rcpca.RcpcaWarning, match="4 subjects can be flipped in so few ways"):
        _ = rcpca.permutation_test(few, 39).n_shared


def test_the_response_of_a_series_is_shifted_circularly_by_a_run_or_more():
    donors = TimeSeriesPlan(np.zeros(30, int), run_length=5).permute_response(
        20, np.random.default_rng(0)
    )
    assert set(np.diff(donors).ravel()) == {1, -29}
    assert 5 <= donors[:, 0].min() < donors[:, 0].max() <= 25
