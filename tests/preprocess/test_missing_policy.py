"""The advice when the option `na` leaves too few rows, before and after transforms."""

import numpy as np
import pytest

import rcpca
from tests.helpers import assert_mentions, refusal, table


@pytest.mark.parametrize("na", ["drop", "impute", "model"])
@pytest.mark.parametrize(("response", "code"), [("y", np.nan), ("missing(y, value=-9)", -9)])
def test_too_few_responses_are_not_blamed_on_the_option(response, code, na):
    y = table(40, 1, "y")
    y.iloc[2:] = code
    message = refusal({"y": y, "A": table(40)}, f"{response} ~ A | na={na}")
    assert_mentions(message, "the response", "38 of the 40 rows", "never imputed")
    assert "na=" not in message


@pytest.mark.parametrize(("term", "code"), [("A", np.nan), ("missing(A, value=-9)", -9)])
@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
def test_imputation_is_advised_where_it_helps(term, code):
    data = {"y": table(40, 1, "y"), "A": table(40)}
    data["A"].iloc[2:, 0] = code
    assert_mentions(refusal(data, f"y ~ {term} | na=drop"), "left 2 rows of 40", "na=model")
    assert len(rcpca.fit(f"y ~ {term} | na=model", data).scores["A"]) == 40
