"""The option groups: multilevel analysis, and groups defined by several columns."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.benchmarks.designs import Design
from tests.helpers import allow_dominant_rows, assert_same_scores

pytestmark = [allow_dominant_rows, pytest.mark.filterwarnings("ignore:The intervals of the weig")]


MULTILEVEL = "subject=who, groups=who"


def make_repeated_measures(n_shared=0, widths=(10, 10)):
    """Twenty subjects of three rows, whose classes have nothing to do with the blocks."""
    data = Design(sizes=(3,) * 20, alike=0.8, widths=widths).data(
        np.random.default_rng(0), n_shared
    )
    return data | {"y": pd.Series(pd.Categorical(data["who"] % 2))}


def make_paired_data(subjects=12):
    """A treatment that is small beside the differences between subjects."""
    rng = np.random.default_rng(1)
    who = np.arange(subjects).repeat(2)
    after = np.tile([0, 1], subjects)
    noise = [5 * rng.normal(size=(subjects, 6))[who] + rng.normal(size=(len(who), 6)) for _ in "AB"]
    data = {b: pd.DataFrame(x + 1.5 * after[:, None]) for b, x in zip("AB", noise, strict=True)}
    return data | {"who": pd.Series(who), "y": pd.Series(np.array(["before", "after"])[after])}


def test_a_multilevel_analysis_is_a_fit_to_the_changes_on_one_pooled_scale():
    data = make_paired_data()
    changes = {b: data[b] - data[b].groupby(data["who"]).transform("mean") for b in "AB"}
    result = rcpca.fit(f"super ~ A + B | scale=true, ncomp=2, {MULTILEVEL}", data)
    by_hand = rcpca.fit("super ~ A + B | scale=true, ncomp=2", changes)
    assert_same_scores(result, by_hand)
    new = {name: x[-2:] for name, x in make_paired_data(13).items()}
    assert_same_scores(
        result.transform(new), by_hand.transform({b: new[b] - new[b].mean() for b in "AB"})
    )
    with pytest.raises(rcpca.DataError, match="That takes 2, and there is 1 row"):
        result.transform({name: x[-1:] for name, x in new.items()})


def test_groups_of_several_columns_are_their_combinations():
    data = make_repeated_measures(1)
    data |= {"site": pd.Series(["n", "s"] * 30), "batch": pd.Series(np.arange(60) // 20)}
    data["both"] = data["site"] + data["batch"].astype(str)
    actual, expected = (
        rcpca.fit(f"super ~ A + B | scale=true, groups={g}", data) for g in ("site + batch", "both")
    )
    assert_same_scores(actual, expected)
    assert actual.group_explained_variance.index.names == ["site", "batch"]
    new = {name: x[:3] for name, x in data.items()}
    assert_same_scores(actual.transform(new), expected.transform(new))


def test_a_keyword_may_join_names_as_a_spec_does():
    data = make_repeated_measures(1)
    data |= {"site": pd.Series(["n", "s"] * 30), "batch": pd.Series(np.arange(60) // 20)}
    for option, text in [("groups", "site + batch"), ("adjust", "site+factor(batch)")]:
        written = rcpca.fit(f"super ~ A + B | {option}={text}", data)
        assert rcpca.fit("super ~ A + B", data, **{option: text}).model == written.model
    one_name = rcpca.fit("super ~ A + B", data | {"site+batch": data["site"]}, groups="site+batch")
    assert one_name.model.options.groups == "site+batch"
