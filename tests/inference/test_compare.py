"""rcpca.compare."""

import numpy as np
import pytest

import rcpca
from tests.helpers import assert_mentions


def test_specs_names_and_results_side_by_side(wine):
    backwards = {b: x.iloc[::-1] for b, x in wine.items()}
    fitted = rcpca.fit("super ~ rest + taste | m=1", backwards)
    comparison = rcpca.compare(["super ~ . | method=hpca", "gcca", fitted, "cca"], wine)
    hpca = rcpca.fit("super ~ . | method=hpca", wine)
    assert list(comparison.table.index) == ["hpca", "gcca", "model 3"]
    assert comparison.table.loc["hpca", "criterion"] == hpca.criterion["comp1"]
    assert comparison.contributions.loc["hpca"].tolist() == hpca.contributions["comp1"].tolist()
    assert np.isnan(comparison.contributions.loc["model 3", "visual"])
    expected = hpca.scores["super"]["comp1"].corr(fitted.scores["super"]["comp1"])
    assert comparison.correlations.loc["hpca", "model 3"] == pytest.approx(expected)
    assert_mentions(
        comparison, f"{expected:.3f}", "model 3 is super ~ A(rest)", "cca does not apply"
    )


def test_labels_options_and_a_later_component(wine):
    comparison = rcpca.compare({"one": "cpca", "two": "hpca"}, wine, component=2, scale=True)
    expected = rcpca.fit("super ~ . | method=hpca, ncomp=2, scale=true", wine).criterion["comp2"]
    assert comparison.table.loc["two", "criterion"] == expected


def test_what_compare_refuses(wine):
    all_rows = rcpca.fit("super ~ .", wine)
    fewer_rows = rcpca.fit("super ~ .", {b: x.iloc[1:] for b, x in wine.items()})
    for arguments, message in [
        ((["hpca"],), "Pass the data"),
        (([all_rows, fewer_rows],), "different rows"),
        (([],), "nothing to compare"),
        (("hpca", wine), "list of specs"),
        ((["cca"], wine), "takes 2 blocks"),
    ]:
        with pytest.raises(rcpca.RcpcaError, match=message):
            rcpca.compare(*arguments)
