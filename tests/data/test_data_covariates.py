"""Groups, covariates and row weights: finding them, validating them and weighting by them."""

import dask.array
import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate

SPECS = [
    "super ~ . | method=mfa",
    "super ~ . | m=4, tau=0.4, tau_super=0, scale=true, deflation=block",
    "super ~ K(X1) + S(X2, keep=2) + B(X3) | block_scale=inertia",
    "X3 ~ X1 + X2 | scale=true",
    ". ~~ . | method=maxbet",
]
N = 36
ROWS = simulate(N)["X1"].index
BATCH = pd.Series(list("abc") * 12, ROWS)
CLINICAL = pd.DataFrame({"age": np.arange(N) ** 0.5, "sex": list("ffm" * 4 + "fm" * 12)}, ROWS)


def map_blocks(data, change):
    return {name: change(x) for name, x in data.items()}


@pytest.mark.parametrize("spec", SPECS)
def test_integer_weights_are_equivalent_to_repeated_rows(spec):
    data, counts = simulate(N), np.arange(N) % 4
    weighted = rcpca.fit(spec, data | {"w": pd.Series(counts, ROWS)}, row_weights="w", ncomp=2)
    positions = np.repeat(np.arange(N), counts)
    repeated = rcpca.fit(
        spec, map_blocks(data, lambda x: x.iloc[positions].reset_index(drop=True)), ncomp=2
    )
    for name, expected in repeated.transform(data).items():
        np.testing.assert_allclose(weighted.scores[name].abs(), expected.abs(), atol=1e-7)
    for table in ("criterion", "explained_variance", "rv"):
        np.testing.assert_allclose(getattr(weighted, table), getattr(repeated, table), atol=1e-7)


def test_a_new_group_is_centred_on_its_own_if_it_has_enough_rows():
    data = simulate(N)
    result = rcpca.fit("super ~ . | groups=batch, scale=true", data | {"batch": BATCH})
    new = map_blocks(data, lambda x: 3 * x[BATCH == "a"] + 7) | {"batch": BATCH[BATCH == "a"] + "2"}
    with pytest.warns(rcpca.DataWarning, match="a2"):
        assert_same_scores(
            result.transform(new), map_blocks(result.scores, lambda y: y[BATCH == "a"])
        )
    with pytest.raises(rcpca.DataError, match="takes 5"):
        result.transform(map_blocks(new, lambda x: x[:4]))


@pytest.mark.parametrize(
    ("option", "values", "words"),
    [
        ("groups", BATCH.mask(ROWS == "r4", "lone"), ["'lone'", "fewer than two rows"]),
        ("groups", BATCH.mask(ROWS == "r4"), ["no value", "'r4'"]),
        ("row_weights", pd.Series(1.0, ROWS).mask(ROWS == "r4", -2), ["-2", "'r4'", "negative"]),
        ("row_weights", pd.Series(1.0, ROWS).mask(ROWS == "r4"), ["'r4'"]),
        ("row_weights", CLINICAL, ["one column"]),
        ("adjust", simulate(N, [N])["X1"], ["covariates use up", "36 rows"]),
    ],
)
def test_invalid_values_are_named_in_the_error(option, values, words):
    assert_mentions(refusal(simulate(N) | {"z": values}, **{option: "z"}), *words)


@pytest.mark.parametrize("options", ["groups=z", "adjust=z", "row_weights=z"])
def test_dask_input_is_rejected_and_the_option_is_named(options):
    data = map_blocks(simulate(N), lambda x: dask.array.from_array(x.to_numpy(), (12, -1)))
    data["z"] = np.arange(N) % 3 + 1.0
    with pytest.raises(rcpca.RcpcaError, match=f"{options.split('=')[0]}.*Dask"):
        rcpca.fit(f"super ~ . | {options}", data)


@pytest.mark.parametrize("options", [{"na": "impute"}, {"tau": "auto"}])
def test_options_that_are_unsupported_with_row_weights(options):
    message = refusal(simulate(), "super ~ . | row_weights=w", rcpca.SpecError, **options)
    assert_mentions(message, "not supported with row_weights")


def test_a_name_may_be_a_column_of_the_metadata_or_of_a_flat_table(wine):
    from_metadata = rcpca.fit("super ~ visual + taste | groups=Label", wine)
    flat = wine["visual"].join(wine["taste"]).join(wine.metadata["Label"])
    spec = (
        "super ~ (visual = Visual.intensity:Surface.feeling) + (taste = Attack.intensity:Harmony)"
    )
    assert_same_scores(rcpca.fit(spec, flat, groups="Label"), from_metadata)


@pytest.mark.parametrize("function", [rcpca.bootstrap, rcpca.stability])
def test_groups_of_two_are_too_small_for_resampling(function):
    data = simulate(N) | {"pair": pd.Series(np.arange(N) // 2, ROWS)}
    with pytest.raises(rcpca.DataError, match="36 of the 36 rows.*differences"):
        function(rcpca.fit("super ~ S(., keep=2) | groups=pair", data), 5)
