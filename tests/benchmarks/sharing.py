"""The permutation test on hard data. `calibration` runs it."""

import numpy as np

import rcpca

COLUMNS = [
    "A first dimension",
    "A second",
    "A third",
    "An unrelated block",
    "An unrelated variable",
    "Correct, one factor",
    "Correct, two factors",
]


def trial(setting, seed, n=99):
    """Test four data sets, and return an outcome for each of `COLUMNS`."""
    rng = np.random.default_rng(seed)

    def test(n_shared, n_unrelated=0):
        blocks = setting.blocks(rng, n_shared, n_unrelated)
        result = rcpca.fit(
            "super ~ . | method=mfa", blocks, na="impute" if setting.absent else "error"
        )
        return rcpca.permutation_test(result, n, strata=setting.strata, seed=seed)

    none = test(0)
    one = test(1)
    two = test(2)
    with_unrelated = test(1, n_unrelated=1)
    return [
        none.n_shared > 0,
        one.n_shared > 1,
        two.n_shared > 2,
        with_unrelated.block_pvalues.iloc[-1] <= 0.05,
        (none.variables["p_value"] <= 0.05).mean(),
        one.n_shared == 1,
        two.n_shared == 2,
    ]


def wide_blocks(seed):
    """40 x (200, 100), of which the first 20 of each block correlate 0.71 with one factor."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(40, 1))
    related = [np.arange(size) < 20 for size in (200, 100)]
    blocks = [rng.normal(size=(40, len(each))) + factor * each for each in related]
    return blocks, np.concatenate(related)


def wide_variables(seed):
    """The power of the test of the variables, and its proportion of false discoveries."""
    blocks, related = wide_blocks(seed)
    test = rcpca.permutation_test(rcpca.fit("super ~ . | scale=true", blocks), 1)
    found = test.variables["p_adjusted"].to_numpy() <= 0.05
    return found[related].mean(), found[~related].sum() / max(found.sum(), 1)
