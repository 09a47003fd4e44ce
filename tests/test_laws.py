"""Every pair of features obeys the laws of tests/laws.py, or is refused by name."""

from itertools import combinations, product

import pytest

from tests.laws import FEATURES, GOALS, Value, cases_of, check_laws

PAIRS = list(combinations(FEATURES, 2))

# What acts on the rows before the engine sees them, which is where features have gone wrong.
PREPARING = [
    Value(("scale=true",)),
    *(FEATURES[name][-1] for name in ("block_scale", "groups", "adjust", "row_weights")),
    Value(("na=model",)),
    Value(("kernel=braycurtis",), "K"),
    Value((), "K"),
    *FEATURES["categories"],
]


def check(goal, values, folder):
    if case := cases_of(goal, values):
        try:
            check_laws(case, folder)
        except Exception as error:
            error.add_note(case.spec)
            raise


def names(values):
    return " + ".join(map(str, values))


@pytest.mark.parametrize("pair", PAIRS, ids=names)
def test_every_pair_of_features(pair, tmp_path):
    """A feature with several values takes them in turn."""
    for k, goal in enumerate(GOALS, PAIRS.index(pair) * len(GOALS)):
        check(goal, [FEATURES[name][k % len(FEATURES[name])] for name in pair], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("values", list(combinations(PREPARING, 3)), ids=names)
def test_every_three_that_prepare_the_rows(values, tmp_path):
    for goal in GOALS:
        check(goal, values, tmp_path)


@pytest.mark.parametrize("name", sorted(FEATURES.keys() - {"scale", "groups"}))
def test_a_response_on_each_group_s_own_scale_with_every_feature(name, tmp_path):
    check("number", [Value(("scale=true",)), FEATURES["groups"][-1], FEATURES[name][-1]], tmp_path)


@pytest.mark.parametrize("transform", FEATURES["transforms"], ids=str)
def test_every_transform_with_gaps_and_with_weights(transform, tmp_path):
    check("number", [transform, Value(("na=impute",)), *FEATURES["adjust"]], tmp_path)
    check("classes", [transform, Value(("na=drop",)), *FEATURES["row_weights"]], tmp_path)


@pytest.mark.parametrize("name", sorted(FEATURES.keys() - {"deflation"}))
def test_all_components_at_once_with_every_feature(name, tmp_path):
    check("links", [Value(("deflation=simultaneous",)), FEATURES[name][-1]], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=names)
def test_every_value_of_every_pair(pair, tmp_path):
    for goal, *values in product(GOALS, *(FEATURES[name] for name in pair)):
        check(goal, values, tmp_path)
