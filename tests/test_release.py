"""A program written against a release keeps working. The surface may grow, and never shrink."""

import json

import numpy as np
import pytest

import rcpca
from tests import surface
from tests.stored_fits import FIXTURES

RELEASES = {
    version: json.loads((FIXTURES / f"release-{version}.json").read_text())
    for version in ("0.1.0", "0.2.0", "0.3.0", "0.4.0")
}

# Every value that an option of the release took, besides numbers.
WORDS = {
    "scheme": "centroid factorial wold",
    "tau": "auto ledoit_wolf",
    "tau_super": "auto ledoit_wolf",
    "deflation": "global block loading own super",
    "scale": "true True TRUE false False FALSE",
    "block_scale": "none inertia lambda1",
    "na": "error drop impute",
    "algorithm": "auto paper",
}

KERNELS = """rbf linear precomputed distance braycurtis canberra chebyshev cityblock correlation
    cosine dice euclidean hamming jaccard jensenshannon mahalanobis minkowski rogerstanimoto
    seuclidean sokalsneath sqeuclidean yule"""

# Corrected after 0.1.0. These methods' later components were invented by global deflation. Besides,
# the numbers of permutation_test and the standard errors of tune were replaced, and are not pinned.
CARROLL = ["gcca", "maxvar", "maxvar-b", "sumcor", "table1.4", "table1.8", "table3.2"]

# Corrected after 0.3.0 for the same reason: Mode B blocks under a Mode A superblock.
REDUNDANCY = ["redundancy_super", "table1.3", "table1.7"]

# Corrected after 0.2.0, each with a line in vignettes/upgrading.md: a study, and its tables.
ALL = "the fit itself"
EXPLAINED = ["explained_variance", "block_explained_variance"]
CORRECTED = {
    "context": ["predict"],
    "distances-with-data": ["predict"],
    "number-groups-scaled": ["predict", "tune"],
    "classes": ["predict_proba"],
    "classes-gaps": [*EXPLAINED, "predict_proba"],
    "classes-adjust": ["predict_proba", "tune"],
    "classes-groups": ["predict_proba", "tune"],
    "gaps-groups": ALL,
    "gaps-kernel": [*EXPLAINED, "permutation_test"],
    "imputed-with-data": EXPLAINED,
}

# The axes of the Mahalanobis distance are tied, so rounding decides these tables.
ARBITRARY = [("metrics", "partial_axes"), ("metrics", "bootstrap")]


@pytest.fixture(scope="module")
def today():
    return surface.describe()


@pytest.fixture(params=RELEASES)
def release(request):
    return RELEASES[request.param]


@pytest.mark.parametrize("part", ["names", "bases", "attributes", "flags"])
def test_nothing_is_gone(part, release, today):
    for owner, released in release[part].items():
        assert set(released) - set(today[part][owner]) == set(), owner


def test_every_call_still_binds_as_it_did(release, today):
    for function, released in release["signatures"].items():
        required = [name for name, _, default in released if default == "required"]
        now = [  # an argument that was required may gain a default
            [name, kind, "required" if name in required else default]
            for name, kind, default in today["signatures"][function]
        ]
        assert [p for p in released if p not in now] == [], function
        by_position = [p for p in released if p[1].startswith("POSITIONAL")]
        assert now[: len(by_position)] == by_position, function
        added = [p for p in now if p not in released and not p[1].startswith("VAR")]
        assert [p for p in added if p[2] == "required"] == [], function


def test_tables_keep_their_columns_in_their_places(release, today):
    for table, released in release["tables"].items():
        now = today["tables"][table]
        assert now["columns"][: len(released["columns"])] == released["columns"], table
        assert now["index"] == released["index"], table


def test_options_keep_their_defaults_and_their_words(release, today):
    assert release["defaults"].items() <= today["defaults"].items()
    for option, words in WORDS.items():
        for word in words.split():
            value = getattr(rcpca.parse(f"super ~ . | {option}={word}").options, option)
            assert str(value).lower() == word.lower()
    for kernel in KERNELS.split():
        model = rcpca.parse(f"super ~ K(X, kernel={kernel}) + Y")
        assert (kernel in str(model)) == (kernel != "rbf")  # the default goes unwritten


def test_catalog_names_stand_for_the_same_specs(release, today):
    for name, spec in release["catalog"].items():
        is_old_redundancy = name in REDUNDANCY and "deflation" not in spec
        if is_old_redundancy or (release is RELEASES["0.1.0"] and name in CARROLL):
            spec += ", deflation=super"
        assert today["catalog"][name] == spec
    assert set(release["datasets"]) <= set(today["datasets"])


def test_a_fit_gives_the_same_numbers(release, today):
    for fit, tables in release["fits"].items():
        for table, released in tables.items():
            found = today["fits"][fit][table]
            where = f"{table} of {fit}"
            np.testing.assert_allclose(found, released, rtol=1e-7, atol=1e-8, err_msg=where)


def test_a_seed_gives_the_same_draws(release, today):
    for table, released in release["resampled"].items():
        if table == "tuning of classes" and release is not RELEASES["0.4.0"]:
            continue  # corrected after 0.3.0, by the class intercepts
        np.testing.assert_allclose(today["resampled"][table], released, rtol=1e-4, err_msg=table)


@pytest.mark.parametrize(("version", "corrected"), [("0.2.0", CORRECTED), ("0.4.0", {})])
def test_each_kind_of_model_gives_the_same_tables_but_for_corrections(version, corrected, today):
    changed = {}
    for study, tables in RELEASES[version]["studies"].items():
        for table, released in tables.items():
            if table == "convergence" or table.startswith("history"):  # a solver may get quicker
                continue
            if (study, table) in ARBITRARY:
                continue
            found, released = (
                np.array(x, float) for x in (today["studies"][study][table], released)
            )
            rtol = 1e-3 if table in ("bootstrap", "tune") else 1e-6  # refits stop earlier
            if not np.allclose(found, released, rtol=rtol, atol=1e-8, equal_nan=True):
                changed.setdefault(study, []).append(table)
    assert changed.keys() == corrected.keys()
    for study, tables in corrected.items():
        assert tables in (ALL, changed[study]), study
