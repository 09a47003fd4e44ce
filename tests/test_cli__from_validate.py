"""The command with repeated measures."""

import numpy as np
import pandas as pd
import pytest

from rcpca.cli import main
from tests.benchmarks.designs import Design
from tests.helpers import allow_dominant_rows, assert_mentions

pytestmark = [allow_dominant_rows, pytest.mark.filterwarnings("ignore:The intervals of the weig")]


def make_repeated_measures(n_shared=0, widths=(10, 10)):
    """Twenty subjects of three rows, whose classes have nothing to do with the blocks."""
    data = Design(sizes=(3,) * 20, alike=0.8, widths=widths).data(
        np.random.default_rng(0), n_shared
    )
    return data | {"y": pd.Series(pd.Categorical(data["who"] % 2))}


def test_the_command_finds_subjects_in_the_metadata(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = make_repeated_measures()
    rows = [f"r{i}" for i in range(60)]
    for name in "AB":
        pd.DataFrame(data[name], rows).add_prefix(name).to_csv(f"{name}.csv")
    pd.DataFrame({"who": data["who"]}, rows).to_csv("m.csv")
    flags = ["A.csv", "B.csv", "--metadata", "m.csv", "--ncomp", "1", "--permutations", "39"]
    assert main(["tune", "super ~ . | subject=who", *flags]) == 0
    assert capsys.readouterr().out.count("20 whole subjects") == 2
    assert main(["tune", "super ~ .", *flags, "--groups", "who"]) == 0
    assert_mentions(capsys.readouterr().err, "write subject=who in the spec")
