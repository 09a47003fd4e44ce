"""Repeated measures, series, and few rows."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rcpca
from rcpca.cli import main
from rcpca.inference.permutation_test import variables
from rcpca.inference.permutation_test.few_rows import UCentring, joint_pvalue
from rcpca.inference.permutation_test.moves import Shifts
from rcpca.inference.permutation_test.nulls import Null
from rcpca.inference.resampling import Plan, Series, Subjects
from rcpca.model.samples import Sampler
from rcpca.sklearn import RCPCAClassifier
from tests.benchmarks import designs
from tests.benchmarks.designs import DEPENDENT, FEW, Design
from tests.helpers import allow_dominant_rows, assert_mentions, assert_same_scores, refusal

pytestmark = [allow_dominant_rows, pytest.mark.filterwarnings("ignore:The intervals of the weig")]

MULTILEVEL = "subject=who, groups=who"


def repeated(n_shared=0, widths=(10, 10)):
    """Twenty subjects of three rows, whose classes have nothing to do with the blocks."""
    data = Design(sizes=(3,) * 20, alike=0.8, widths=widths).data(
        np.random.default_rng(0), n_shared
    )
    return data | {"y": pd.Series(pd.Categorical(data["who"] % 2))}


def paired(subjects=12):
    """A treatment that is small beside the differences between subjects."""
    rng, who = np.random.default_rng(1), np.arange(subjects).repeat(2)
    after = np.tile([0, 1], subjects)
    noise = [5 * rng.normal(size=(subjects, 6))[who] + rng.normal(size=(len(who), 6)) for _ in "AB"]
    data = {b: pd.DataFrame(x + 1.5 * after[:, None]) for b, x in zip("AB", noise, strict=True)}
    return data | {"who": pd.Series(who), "y": pd.Series(np.array(["before", "after"])[after])}


@pytest.fixture
def taken(monkeypatch):
    """The rows of every refit, each as often as it was drawn."""
    seen, take = [], Sampler.take

    def spy(self, rows, counts=None):
        seen.append(rows if counts is None else rows.repeat(counts))
        return take(self, rows, counts)

    monkeypatch.setattr(Sampler, "take", spy)
    return seen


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
def test_every_refit_takes_whole_subjects(name, taken):
    found = ANALYSES[name]("y ~ S(A, keep=3) | subject=who", repeated())
    times = np.array([np.bincount(rows, minlength=60) for rows in taken]).reshape(-1, 20, 3)
    assert (times == times[:, :, :1]).all()
    assert (times == 0).any(axis=(1, 2)).sum() >= 3
    if name != "fit":
        assert_mentions(found, "Unit: 20 whole subjects, by 'who'")


@pytest.mark.parametrize("name", ANALYSES)
def test_every_refit_of_a_series_takes_stretches(name, taken):
    data = Design(n=60, alike=0.9).data(np.random.default_rng(0), 1)
    data["y"] = pd.Series(pd.Categorical(data["B"][:, 0] > np.median(data["B"][:, 0])))
    found = ANALYSES[name]("y ~ S(A, keep=3) | series=true", data)
    cuts = [np.count_nonzero(np.diff(np.isin(np.arange(60), rows))) for rows in taken]
    # Rows that were drawn one by one would have about 20 to 30.
    assert 1 <= max(cuts) <= (12 if name in ("bootstrap", "stability") else 3)
    if name != "fit":
        assert_mentions(found, "Unit: stretches of rows")


@pytest.mark.parametrize("option", ["subject=who", "series=true"])
def test_the_fit_is_unchanged_and_a_stored_one_keeps_its_unit(option, tmp_path):
    data = repeated(1)
    result = rcpca.fit(f"super ~ A + B | {option}", data)
    assert_same_scores(result, rcpca.fit("super ~ A + B", data))
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data=True))
    ours, theirs = (rcpca.permutation_test(each, 19).null for each in (result, loaded))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_unrelated_subjects_share_nothing_and_predict_nothing():
    data = repeated(widths=(40, 40))
    with pytest.warns(rcpca.DataWarning, match="Neighbouring rows are alike in the blocks 'A' and"):
        naive = rcpca.permutation_test(rcpca.fit("super ~ A + B", data), 39)
    assert naive.n_shared > 0
    assert_mentions(naive, "subject=NAME", "Unit: rows, taken as independent")
    assert rcpca.permutation_test(rcpca.fit("super ~ A + B | subject=who", data), 39).n_shared == 0
    with pytest.warns(rcpca.DataWarning, match="series=true"):
        flattered = rcpca.tune("y ~ A + B", data, ncomp=[2]).table["score"][0]
    by_option = rcpca.tune("y ~ A + B | subject=who", data, ncomp=[2]).table
    pd.testing.assert_frame_equal(
        by_option, rcpca.tune("y ~ A + B", data, ncomp=[2], groups=data["who"]).table
    )
    assert by_option["score"][0] < 0.65 < 0.75 < flattered


def test_repeated_labels_are_pointed_out_but_not_sorted_rows_or_named_batches():
    rng, labels = np.random.default_rng(0), [f"p{i % 10}" for i in range(30)]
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
    ours, theirs = (rcpca.bootstrap(result, 10).weights for result in (once, thrice))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-8)
    ours, theirs = (rcpca.permutation_test(result, 199).null.mean() for result in (once, thrice))
    np.testing.assert_allclose(ours, theirs, rtol=0.05)


def test_a_subject_s_mean_is_made_good_by_its_share_of_the_rows():
    who = np.arange(4).repeat([1, 2, 3, 6])
    null = Null("flip", Subjects(np.zeros(12, int), who), None, np.empty((0, 12)))
    p = np.random.default_rng(0).normal(size=(2, 4))[:, who]
    np.testing.assert_allclose(null.restored(p), p / np.sqrt(1 - np.bincount(who)[who] / 12))


def test_a_variable_s_p_value_leaves_out_each_subject_in_turn():
    who = np.arange(8).repeat([2, 2, 3, 3, 4, 4, 6, 12])
    levels = np.random.default_rng(0).normal(size=(8, 2))
    x, y = (levels + [1, 0] * levels[:, ::-1])[who].T
    found = variables.correlate(
        x[:, None],
        np.ones((36, 1), bool),
        variables.Yardstick(y[:, None]),
        variables.RowModel(Subjects(np.zeros(36, int), who), np.ones(36), 0),
    )[1]
    x, y = (stats.norm.ppf(stats.rankdata(v) / 37) for v in (x, y))
    slope, *others = (np.polyfit(y[who != k], x[who != k], 1)[0] for k in range(-1, 8))
    shares = np.bincount(who, (y - y.mean()) ** 2)
    t, freedom = slope / np.linalg.norm(others - slope), shares.sum() ** 2 / (shares @ shares)
    assert found.item() == pytest.approx(2 * stats.t.sf(abs(t), min(freedom, 6)))


def test_a_shuffled_response_stays_constant_within_subjects():
    who = np.arange(6).repeat([1, 2, 2, 3, 4, 6])
    taken_from = who[Subjects(np.zeros(18, int), who).donors(10, np.random.default_rng(0))]
    for each in taken_from:
        assert len(set(zip(who, each, strict=True))) == len(set(each)) == 6
    assert (taken_from != who).mean() > 0.5


def test_a_multilevel_analysis_is_a_fit_to_the_changes_on_one_pooled_scale():
    data = paired()
    changes = {b: data[b] - data[b].groupby(data["who"]).transform("mean") for b in "AB"}
    result = rcpca.fit(f"super ~ A + B | scale=true, ncomp=2, {MULTILEVEL}", data)
    by_hand = rcpca.fit("super ~ A + B | scale=true, ncomp=2", changes)
    assert_same_scores(result, by_hand)
    new = {name: x[-2:] for name, x in paired(13).items()}
    assert_same_scores(
        result.transform(new), by_hand.transform({b: new[b] - new[b].mean() for b in "AB"})
    )
    with pytest.raises(rcpca.DataError, match="That takes 2, and there is 1 row"):
        result.transform({name: x[-1:] for name, x in new.items()})


def test_pairs_can_be_validated_and_resampled():
    data, spec = paired(), "y ~ A + B | scale=true, "
    within, between = (rcpca.validate(spec + o, data, cv=3) for o in (MULTILEVEL, "subject=who"))
    assert within.scores["estimate"]["auc"] > 0.95 > 0.8 > between.scores["estimate"]["auc"]
    result = rcpca.fit(spec + MULTILEVEL, data)
    assert rcpca.permutation_test(result, 99).n_shared == 1
    assert rcpca.bootstrap(result, 5).n_failed == 0


def test_a_number_is_scored_on_its_changes_within_held_out_subjects():
    data = paired()
    data["y"] = (data["y"] == "after") + 100.0 * data["who"]
    validation = rcpca.validate(f"y ~ A + B | {MULTILEVEL}", data, cv=3)
    estimate, _, guessing = validation.scores.loc["rmse"]
    assert estimate < 0.3
    assert guessing == pytest.approx(0.5)


def test_groups_of_several_columns_are_their_combinations():
    data = repeated(1)
    data |= {"site": pd.Series(["n", "s"] * 30), "batch": pd.Series(np.arange(60) // 20)}
    data["both"] = data["site"] + data["batch"].astype(str)
    ours, theirs = (
        rcpca.fit(f"super ~ A + B | scale=true, groups={g}", data) for g in ("site + batch", "both")
    )
    assert_same_scores(ours, theirs)
    assert ours.group_explained_variance.index.names == ["site", "batch"]
    new = {name: x[:3] for name, x in data.items()}
    assert_same_scores(ours.transform(new), theirs.transform(new))


def test_a_keyword_may_join_names_as_a_spec_does():
    data = repeated(1)
    data |= {"site": pd.Series(["n", "s"] * 30), "batch": pd.Series(np.arange(60) // 20)}
    for option, text in [("groups", "site + batch"), ("adjust", "site+factor(batch)")]:
        written = rcpca.fit(f"super ~ A + B | {option}={text}", data)
        assert rcpca.fit("super ~ A + B", data, **{option: text}).model == written.model
    one_name = rcpca.fit("super ~ A + B", data | {"site+batch": data["site"]}, groups="site+batch")
    assert one_name.model.options.groups == "site+batch"


def test_refusals():
    data = repeated()
    assert "is constant within subjects" in refusal(data, f"y ~ A | {MULTILEVEL}")
    both = "super ~ A + B | subject=who, series=true"
    assert "Use subject alone" in refusal(data, both, rcpca.SpecError)
    with pytest.raises(rcpca.SpecError, match='Use "flip"'):
        rcpca.permutation_test(rcpca.fit("super ~ A + B | series=true", data), resample="shuffle")
    with pytest.raises(rcpca.DataError, match="20 subjects cannot fill cv=30"):
        rcpca.validate("y ~ A | subject=who", data, cv=30)
    with pytest.raises(rcpca.DataError, match="name them in the option subject too"):
        rcpca.tune("y ~ A | groups=who", paired(), ncomp=[1], groups="who")
    with pytest.raises(rcpca.DataError, match="one subject cannot be resampled"):
        rcpca.bootstrap(rcpca.fit("super ~ A + B | subject=who", data | {"who": np.ones(60)}))
    with pytest.warns(rcpca.ConvergenceWarning, match="of one subject"):
        rcpca.fit("y ~ A | subject=who", data | {"who": np.ones(60)}).predict_proba(data)
    few = rcpca.fit("super ~ A + B | subject=who", data | {"who": np.arange(60) // 15})
    with pytest.warns(rcpca.RcpcaWarning, match="4 subjects can be flipped in so few ways"):
        _ = rcpca.permutation_test(few, 39).n_shared


def test_a_shift_keeps_neighbours_together_and_is_undone_by_its_transpose():
    rng = np.random.default_rng(0)
    shifts, (x, y) = Shifts.drawn(5, 9, rng), rng.normal(size=(2, 1, 1, 9))
    assert np.abs(np.diff(shifts.apply(np.arange(9.0)[None, None]))).max() == 1
    np.testing.assert_allclose((shifts.apply(x) * y).sum(-1), (x * shifts.undo(y)).sum(-1))
    donors = Series(np.zeros(30, int), run=5).donors(20, rng)
    assert set(np.diff(donors).ravel()) == {1, -29}
    assert 5 <= donors[:, 0].min() < donors[:, 0].max() <= 25


def test_the_second_statistic_has_the_u_centring_of_szekely_and_rizzo():
    x = np.random.default_rng(0).normal(size=(9, 4))
    g = x @ x.T * (1 - np.eye(9))
    u = (g - (g.sum(0) + g.sum(1)[:, None]) / 7 + g.sum() / (8 * 7)) * (1 - np.eye(9))
    centring = UCentring(Null("flip", Plan(np.zeros(9, int)), None, np.empty((0, 9))))
    np.testing.assert_allclose(centring((x @ x.T)[None])[0], u / np.linalg.norm(u), atol=1e-12)


def test_two_statistics_together_give_each_of_the_draws_its_own_p_value():
    table = np.random.default_rng(0).normal(size=(40, 2))
    pvalues = [joint_pvalue(row, np.delete(table, k, axis=0)) for k, row in enumerate(table)]
    np.testing.assert_allclose(np.sort(pvalues), np.arange(1, 41) / 40)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
@pytest.mark.parametrize(
    ("spec", "rows"), [("y ~ A", 1), ("super ~ A + y", 1), ("y ~ A | subject=who", 5)]
)
def test_three_against_three_are_seldom_significant_by_chance(spec, rows):
    who, found = np.arange(6).repeat(rows), 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(len(who), 100)) + rng.normal(size=(6, 100))[who]
        data = {"A": x, "who": who, "y": np.where(who < 3, "control", "treated")}
        found += rcpca.permutation_test(rcpca.fit(spec, data), 99, seed=seed).n_shared
    assert found / 300 < 0.075


def test_twelve_rows_show_a_shared_factor():
    assert sum(designs.dimensions_found(seed, FEW["12 x (20, 20)"], 1) for seed in range(10)) >= 7


@pytest.mark.parametrize("seed", [0, 4])  # deflation leaves a trace of the second, or nothing
def test_factors_that_different_blocks_share_are_both_found(seed):
    data = designs.partly_shared(np.random.default_rng(seed), 500, ["AB", "CD"])
    test = rcpca.permutation_test(rcpca.fit("super ~ . | method=mfa, ncomp=3", data), 39)
    assert test.n_shared == (test.pvalues <= 0.05).sum() == 2
    assert test.shared.round(1).tolist() == [1, 1, 0]


def test_a_chain_s_one_factor_is_counted_once():
    data = designs.partly_shared(np.random.default_rng(0), 200, ["ABCDE"])
    chain = rcpca.fit("A ~~ B; B ~~ C; C ~~ D; D ~~ E | scale=true", data)
    assert rcpca.permutation_test(chain, 39).n_shared == 1


def test_the_bootstrap_warns_of_components_that_it_swaps():
    def drawn(second):
        rng = np.random.default_rng(0)
        factors = np.linalg.qr(rng.normal(size=(60, 2)))[0] * [15, 15 * second]
        data = {b: factors.repeat(3, axis=1) + rng.normal(size=(60, 6)) for b in "AB"}
        return rcpca.bootstrap(rcpca.fit("super ~ . | ncomp=2", data), 50)

    with pytest.warns(rcpca.RcpcaWarning, match="swap .* comp1 with comp2"):
        assert_mentions(drawn(1), "often swap")
    assert "often swap" not in str(drawn(0.4))


def test_an_estimator_takes_its_subjects_from_a_column():
    data = paired()
    x = data["A"].add_prefix("a").assign(who=data["who"])
    estimator = RCPCAClassifier("y ~ (X1 = * - who)", subject="who", groups="who")
    assert estimator.fit(x[:16], data["y"][:16]).score(x[16:], data["y"][16:]) == 1


def test_the_command_finds_subjects_in_the_metadata(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data, rows = repeated(), [f"r{i}" for i in range(60)]
    for name in "AB":
        pd.DataFrame(data[name], rows).add_prefix(name).to_csv(f"{name}.csv")
    pd.DataFrame({"who": data["who"]}, rows).to_csv("m.csv")
    flags = ["A.csv", "B.csv", "--metadata", "m.csv", "--ncomp", "1", "--permutations", "39"]
    assert main(["tune", "super ~ . | subject=who", *flags]) == 0
    assert capsys.readouterr().out.count("20 whole subjects") == 2
    assert main(["tune", "super ~ .", *flags, "--groups", "who"]) == 0
    assert_mentions(capsys.readouterr().err, "write subject=who in the spec")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize("design", [*DEPENDENT.values(), *FEW.values()][::2])
def test_unrelated_blocks_seldom_share_a_dimension(design):
    found = partial(designs.dimensions_found, design=design, n_shared=0)
    assert np.mean([found(seed) > 0 for seed in range(150)]) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
def test_limits_from_stretches_raise_fewer_false_alarms():
    in_stretches, by_rows = np.mean([designs.alarms(seed, 0.9) for seed in range(15)], axis=0)
    assert in_stretches < 0.05 < by_rows
