"""In extreme units, preprocessing gives the result of ordinary units, or names the unit."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import rcpca
from tests.helpers import assert_mentions, refusal, simulate

pytestmark = pytest.mark.filterwarnings("ignore:Row .* accounts for")


def make_data(unit=1.0):
    data = simulate(30, (12, 4), 0)
    x = np.exp(0.2 * data["X1"]) * np.arange(1, 13)
    return {"X": x * unit, "Y": data["X2"], "site": pd.Series(list("ab") * 15, x.index)}


@pytest.mark.parametrize("unit", [1e-300, 1e-170, 1e160, 1e300])
@pytest.mark.parametrize(
    "term",
    [
        *("X", "top(X, n=3)", "snv(X)", "msc(X)", "savgol(X, deriv=1)", "median_ratio(X)"),
        *(f"K(X, kernel={name})" for name in ("rbf", "braycurtis", "cosine", "jensenshannon")),
    ],
)
def test_scores_do_not_depend_on_the_unit(term, unit):
    spec = f"super ~ {term} + Y | scale=true, groups=site, na=impute"
    actual, expected = (rcpca.fit(spec, make_data(u)).scores["super"] for u in (unit, 1))
    np.testing.assert_allclose(actual, expected, atol=1e-7)


@pytest.mark.parametrize("unit", [1e-170, 1e160])
@pytest.mark.parametrize("container", [np.array, scipy.sparse.csr_array])
def test_top_keeps_the_variables_of_largest_variance(container, unit):
    x = make_data()["X"].to_numpy()
    result = rcpca.fit("super ~ prop(top(X, n=3))", {"X": container(x * unit)})
    assert set(result.weights["X"].index) == set(np.argsort(x.var(axis=0))[-3:])


def test_a_covariate_may_have_any_unit():
    data = make_data()
    age = data["Y"].iloc[:, 0]
    actual, expected = (
        rcpca.fit("super ~ X | adjust=age", data | {"age": age * unit}) for unit in (1e300, 1)
    )
    np.testing.assert_allclose(actual.scores["super"], expected.scores["super"], atol=1e-9)
    assert actual.summary().notes == expected.summary().notes


# With NumPy 1, np.errstate does not reach Dask's threads, so their warning precedes the refusal.
@pytest.mark.filterwarnings("ignore:overflow encountered:RuntimeWarning:dask")
@pytest.mark.parametrize(("unit", "size"), [(1e-170, "small"), (1e160, "large")])
@pytest.mark.parametrize("kernel", ["rbf", "linear", "cityblock", "sqeuclidean"])
def test_a_kernel_that_cannot_square_its_input_names_the_unit(kernel, unit, size):
    spec = f"super ~ K(X, kernel={kernel})"
    assert_mentions(refusal(make_data(unit), spec, scale=False), f"too {size}", "scale=true")
    rcpca.fit(spec, make_data(unit), scale=True)


# With NumPy 1, np.errstate does not reach Dask's threads, so their warning precedes the refusal.
@pytest.mark.filterwarnings("ignore:overflow encountered:RuntimeWarning:dask")
@pytest.mark.parametrize(("unit", "size"), [(1e-170, "small"), (1e160, "large")])
@pytest.mark.parametrize("container", [scipy.sparse.csr_array, da.from_array])
def test_a_streamed_block_names_the_unit(container, unit, size):
    x = container(make_data(unit)["X"].to_numpy())
    assert_mentions(refusal({"X": x}, scale=True), f"too {size} to square", "unit")


@pytest.mark.parametrize(
    ("term", "unit"), [("cpm(X)", 4e306), ("snv(X)", 4e306), ("X", 4e306), ("X", 1e-310)]
)
def test_values_at_the_limits_of_a_float_are_refused(term, unit):
    assert_mentions(refusal(make_data(unit), f"super ~ {term} | scale=true, na=impute"), "unit")
