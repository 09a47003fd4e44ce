"""Every pair of features obeys the laws of tests/laws.py, or is refused by name."""

from itertools import combinations, cycle, product

import pytest

from tests.laws import (
    FEATURES,
    GOALS,
    Case,
    FeatureValue,
    check_compressed_folds,
    check_laws,
    is_supported,
)

PAIRS = list(combinations(FEATURES, 2))

# What acts on the rows before the engine sees them, which is where features have gone wrong.
PREPARING = [
    FeatureValue(("scale=true",)),
    *(FEATURES[name][-1] for name in ("block_scale", "groups", "adjust", "row_weights")),
    FeatureValue(("na=model",)),
    FeatureValue(("kernel=braycurtis",), "K"),
    FeatureValue((), "K"),
    *FEATURES["categories"],
]


def check_case(case, folder):
    try:
        check_laws(case, folder)
    except Exception as error:
        error.add_note(case.spec)
        raise


def check_or_skip(goal, values, folder):
    case = Case(goal, values)
    if not is_supported(case):
        pytest.skip(f"refused by name, or senseless: {case.spec}")
    check_case(case, folder)


def join_names(values):
    return " + ".join(map(str, values))


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("pair", PAIRS, ids=join_names)
def test_every_pair_of_features(pair, goal, tmp_path):
    """A feature with several values cycles through them from case to case."""
    k = PAIRS.index(pair) * len(GOALS) + list(GOALS).index(goal)
    check_or_skip(goal, [FEATURES[name][k % len(FEATURES[name])] for name in pair], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("values", list(combinations(PREPARING, 3)), ids=join_names)
def test_every_three_preprocessing_features(values, goal, tmp_path):
    check_or_skip(goal, values, tmp_path)


@pytest.mark.parametrize("name", sorted(FEATURES.keys() - {"scale", "groups"}))
def test_a_response_scaled_within_groups_with_every_feature(name, tmp_path):
    values = [FeatureValue(("scale=true",)), FEATURES["groups"][-1], FEATURES[name][-1]]
    check_or_skip("number", values, tmp_path)


@pytest.mark.parametrize("transform", FEATURES["transforms"], ids=str)
@pytest.mark.parametrize(
    ("goal", "na", "feature"), [("number", "impute", "adjust"), ("classes", "drop", "row_weights")]
)
def test_every_transform_with_missing_values(transform, goal, na, feature, tmp_path):
    check_or_skip(goal, [transform, FeatureValue((f"na={na}",)), *FEATURES[feature]], tmp_path)


@pytest.mark.parametrize("name", sorted(FEATURES.keys() - {"deflation"}))
def test_simultaneous_components_with_every_feature(name, tmp_path):
    values = [FeatureValue(("deflation=simultaneous",)), FEATURES[name][-1]]
    check_or_skip("links", values, tmp_path)


@pytest.mark.parametrize("name", FEATURES)
def test_compressed_folds_with_every_value_of_every_feature(name):
    for value, goal in zip(FEATURES[name], cycle(GOALS)):
        case = Case(goal, [value])
        if is_supported(case):
            check_compressed_folds(case)


@pytest.mark.parametrize("goal", GOALS)
def test_compressed_folds_with_all_the_linear_steps(goal):
    check_compressed_folds(Case(goal, [*PREPARING[:5], *FEATURES["categories"]]))


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=join_names)
def test_every_value_of_every_pair(pair, tmp_path):
    combinations_of_values = product(GOALS, *(FEATURES[name] for name in pair))
    cases = [Case(goal, values) for goal, *values in combinations_of_values]
    supported = list(filter(is_supported, cases))
    if not supported:
        pytest.skip(f"every combination of {join_names(pair)} is refused by name")
    for case in supported:
        check_case(case, tmp_path)
