"""Diagnosis of rows that lack a block, and of a time series."""

import numpy as np
import pytest

import rcpca
from tests.benchmarks import designs
from tests.helpers import (
    allow_dominant_rows,
    assert_mentions,
    simulate,
)


@pytest.mark.parametrize("spec", ["super ~ .", "X3 ~ .", ". ~~ ."])
def test_rows_that_lack_a_block_are_judged_by_the_others(spec):
    data = simulate(1500, (5, 5, 5, 5))
    train, new = ({b: x[part] for b, x in data.items()} for part in (slice(200), slice(200, None)))
    new = {"X1": new["X1"], "X4": new["X4"].copy()}
    new["X4"].iloc[0, 2] += 15
    diagnosis = rcpca.diagnose(rcpca.fit(spec, train, ncomp=2), new)
    assert list(diagnosis.t2.columns) == list(diagnosis.spe_contributions) == ["X1", "X4", "super"]
    for statistic in ("t2", "spe"):
        above = getattr(diagnosis, statistic) > diagnosis.limits.loc[statistic]
        assert above.mean().between(0.02, 0.09).all()
    assert diagnosis.spe_contributions["super"].iloc[0].idxmax() == ("X4", "v4_2")
    assert_mentions(diagnosis, "The rows lack 'X2'", "r200 SPE X4 v4_2")
    assert rcpca.plot.control_chart(diagnosis, block="X4").get_ylim()[1] > diagnosis.spe["X4"].max()


@allow_dominant_rows
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
def test_limits_from_contiguous_folds_raise_fewer_false_alarms():
    contiguous, shuffled = np.mean([designs.alarms(seed, 0.9) for seed in range(15)], axis=0)
    assert contiguous < 0.05 < shuffled
