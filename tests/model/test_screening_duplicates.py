"""Warnings of duplicate columns, and of predictors that leak the response."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import table
from tests.model.screening_helpers import (
    CLASSES,
    SHUFFLED,
    N,
    assert_remedy_works,
    get_fit_warnings,
)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("other", lambda x: x),
        ("other", lambda x: 32 - 1.8 * x),
        ("other", lambda x: x.astype("float32")),
        ("total", lambda x: x.round(2)),
        ("total", lambda x: x.mask(x > 1)),
    ],
)
def test_a_column_in_two_blocks(name, change):
    total = table(N, 1)["v0"]
    data = {"a": table(N, 5, "a").assign(total=total), "b": table(N, 5, "b")}
    data["b"][name] = change(total)
    data["b"] = data["b"].iloc[SHUFFLED]
    spec = "super ~ A(a) + A(b) | na=impute"
    assert_remedy_works(spec, data, f"'{name}' in 'b' duplicates 'total' in 'a'")


@pytest.mark.parametrize("width", [4, 3000])
def test_a_column_in_several_unlabelled_blocks_is_kept_once(width):
    rng = np.random.default_rng(1)
    data, copy = {name: rng.normal(size=(N, width)) for name in "abcd"}, rng.normal(size=N)
    for unit, x in enumerate(data.values(), 1):
        x[:, width // 2] = unit * copy
    assert_remedy_works("super ~ A(a) + A(b) + A(c) + A(d)", data, "agree by construction")


def test_a_category_in_two_blocks_and_a_block_given_twice():
    data = {name: table(N, 4, name).assign(site=CLASSES) for name in "ab"}
    assert_remedy_works("super ~ A(a) + A(b)", data, "'site' in 'b' codes 'site' in 'a'")
    (message,) = get_fit_warnings("super ~ .", {"a": table(), "b": table()})
    assert message.endswith("exclude block 'b'.")


def test_agreeing_judges_and_rare_counts_are_not_duplicates():
    rng = np.random.default_rng(2)
    piles = {f"judge{j}": pd.DataFrame({"pile": CLASSES}) for j in range(3)}
    assert get_fit_warnings("super ~ .", piles) == []
    rare_counts = [np.eye(N)[:, rng.permutation(N)[:30]] for _ in "ab"]
    assert (
        get_fit_warnings(
            "super ~ .", [np.hstack([x, rng.normal(size=(N, 2))]) for x in rare_counts]
        )
        == []
    )


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("fat", lambda y: (2 * y).round() / 2),
        ("percent", lambda y: (100 * y).round()),
        ("percent", lambda y: (100 * y).round().mask(SHUFFLED < 4)),
    ],
)
def test_a_predictor_that_is_nearly_the_response(name, change):
    fat = table(N, 1)["v0"].rename("fat")
    data = {"fat": fat, "nir": table(N, 6, "x").assign(**{name: change(fat)})}
    assert_remedy_works(
        "fat ~ A(nir) | na=impute", data, f"'{name}' in 'nir' duplicates 'fat' in 'fat'"
    )


@pytest.mark.parametrize("code", [[7, 1, 3], [0, 1, 0], ["x", "y", "z"]])
def test_a_predictor_that_codes_the_classes(code):
    classes = SHUFFLED % 3
    x = table(N, 6).assign(code=np.array(code)[classes])
    data = {"kind": pd.Series(np.array(list("abc"))[classes], x.index, name="kind"), "x": x}
    assert_remedy_works("kind ~ A(x)", data, "'code' in 'x' codes 'kind'")


def test_good_predictors_are_not_the_response():
    y, noise = table(N, 1, "y"), table(N, 30)
    assert get_fit_warnings("y ~ x", {"y": y, "x": 0.01 * noise + y.to_numpy()}) == []
    assert (
        get_fit_warnings("y ~ x", {"y": y, "x": noise.assign(v0=y["y0"] + 0.1 * noise["v0"])}) == []
    )
