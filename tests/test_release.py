"""A program written against release 0.1.0 keeps working. The surface may grow, and never shrink."""

import json
from pathlib import Path

import numpy as np
import pytest

import rcpca
from tests import surface

RELEASE = json.loads((Path(__file__).parent / "fixtures" / "release-0.1.0.json").read_text())

# Every value that an option of the release took, besides numbers.
WORDS = {
    "scheme": "centroid factorial wold",
    "tau": "auto ledoit_wolf",
    "tau_super": "auto ledoit_wolf",
    "deflation": "global block loading own",
    "scale": "true True TRUE false False FALSE",
    "block_scale": "none inertia lambda1",
    "na": "error drop impute",
    "algorithm": "auto paper",
}

# The corrections. These methods' later components were invented by global deflation. Besides, the
# numbers of permutation_test and the standard errors of tune were replaced, and are not pinned.
CARROLL = ["gcca", "maxvar", "maxvar-b", "sumcor", "table1.4", "table1.8", "table3.2"]


@pytest.fixture(scope="module")
def today():
    return surface.describe()


@pytest.mark.parametrize("part", ["names", "bases", "attributes", "flags"])
def test_nothing_is_gone(part, today):
    for owner, released in RELEASE[part].items():
        assert set(released) - set(today[part][owner]) == set(), owner


def test_every_call_still_binds_as_it_did(today):
    for function, released in RELEASE["signatures"].items():
        now = today["signatures"][function]
        assert [p for p in released if p not in now] == [], function
        by_position = [p for p in released if p[1].startswith("POSITIONAL")]
        assert now[: len(by_position)] == by_position, function
        added = [p for p in now if p not in released and not p[1].startswith("VAR")]
        assert [p for p in added if p[2] == "required"] == [], function


def test_tables_keep_their_columns_in_their_places(today):
    for table, released in RELEASE["tables"].items():
        now = today["tables"][table]
        assert now["columns"][: len(released["columns"])] == released["columns"], table
        assert now["index"] == released["index"], table


def test_options_keep_their_defaults_and_their_words(today):
    assert RELEASE["defaults"].items() <= today["defaults"].items()
    for option, words in WORDS.items():
        for word in words.split():
            value = getattr(rcpca.parse(f"super ~ . | {option}={word}").options, option)
            assert str(value).lower() == word.lower()


def test_catalog_names_stand_for_the_same_specs(today):
    for name, spec in RELEASE["catalog"].items():
        assert today["catalog"][name] == spec + (", deflation=super" if name in CARROLL else "")
    assert set(RELEASE["datasets"]) <= set(today["datasets"])


@pytest.mark.parametrize("fit", RELEASE["fits"])
def test_a_fit_gives_the_same_numbers(fit, today):
    for table, released in RELEASE["fits"][fit].items():
        np.testing.assert_allclose(
            today["fits"][fit][table], released, rtol=1e-7, atol=1e-8, err_msg=table
        )


def test_a_seed_gives_the_same_draws(today):
    for table, released in RELEASE["resampled"].items():
        np.testing.assert_allclose(today["resampled"][table], released, rtol=1e-4, err_msg=table)
