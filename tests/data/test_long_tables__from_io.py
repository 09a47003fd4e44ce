"""A long table that is fitted without pivoting gets advice to use `from_long`."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import table

PRODUCTS = [f"p{i}" for i in (5, 0, 3, 1, 4, 2)]
ATTRIBUTES = ["sweet", "sour", "bitter"]
CUBE = np.random.default_rng(0).normal(size=(4, 6, 2, 3)).round(2)
KEYS = pd.MultiIndex.from_product(
    [list("DBCA"), PRODUCTS, [1, 2]], names=["judge", "product", "rep"]
)
PANEL = pd.DataFrame(CUBE.reshape(48, 3), KEYS, ATTRIBUTES).reset_index()
VIEWS = pd.concat({"rna": table(8, 5, "g"), "fat": table(8, 2, "f")}, axis=1)
MELTED = pd.DataFrame(
    [(s, view, f, VIEWS.loc[s, (view, f)]) for s in VIEWS.index for view, f in VIEWS],
    columns=["sample", "view", "feature", "value"],
)


@pytest.mark.parametrize(
    ("long", "message"),
    [
        (PANEL, "rows='product', blocks='judge'"),
        (PANEL.rename(columns={"judge": "Juge", "product": "Vin"}), "rows='Vin', blocks='Juge'"),
        (MELTED, "rows='sample', blocks='view', variables='feature'"),
    ],
)
def test_a_long_table_that_is_fitted_as_it_is_gets_a_hint(long, message):
    with pytest.warns(rcpca.DataWarning, match=message):
        rcpca.fit("super ~ .", {"all": long})


def test_the_hint_also_comes_with_a_flat_table_and_a_groupby():
    with pytest.raises(rcpca.SpecError, match="from_long"):
        rcpca.fit("super ~ .", PANEL)
    with pytest.warns(rcpca.DataWarning, match="from_long"):
        rcpca.fit("super ~ A(a = sweet) + A(b = sour:bitter)", PANEL)
    with pytest.raises(rcpca.DataError, match="from_long"):
        rcpca.fit("super ~ .", PANEL.groupby("judge"))


def test_a_factorial_experiment_gets_no_hint(nutrimouse):
    flat = pd.concat([nutrimouse.metadata, nutrimouse["lipid"]], axis=1)
    for spec, data in (("super ~ .", {"all": flat}), ("super ~ A(d = diet) + A(f = C*)", flat)):
        assert "from_long" not in str(rcpca.fit(spec, data).summary())
