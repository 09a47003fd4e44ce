"""Screening as a whole: its entry points, its cost and its false alarms."""

import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from rcpca.data.containers import as_user_data
from rcpca.data.encoding import encode
from rcpca.data.selection import select_tables
from rcpca.model.screening import screen_blocks
from tests.benchmarks.screening import KINDS, warnings_of
from tests.helpers import assert_mentions, table
from tests.model.screening_helpers import (
    CLASSES,
    SHUFFLED,
    N,
    assert_remedy_works,
    get_fit_warnings,
)


def test_blocks_are_screened_without_a_fit_and_are_not_modified():
    x = table(30, 4).assign(year=1990, kind=["Red", "red", "white"] * 10, run=range(30))
    data = {"X": x.assign(rare=x["v0"][:5])}
    spec = "super ~ X | na=impute"
    model, tables = select_tables(rcpca.parse(spec), as_user_data(data))
    raw = encode(tables, model, dense_reason=None)
    before = raw.values.copy()
    fit_warnings = get_fit_warnings(spec, data)
    assert len(fit_warnings) == 4
    assert screen_blocks(raw, model, {}) == fit_warnings
    np.testing.assert_array_equal(raw.values, before)


def test_the_command_and_tune_warn_of_a_number_and_a_code_among_wavelengths(tmp_path, capsys):
    metadata = pd.DataFrame({"Sample Number": np.arange(N) // 2, "Code": np.arange(N) // 20})
    spectra = table(N, 30).set_axis(range(1000, 1060, 2), axis=1).reset_index(drop=True)
    oils = metadata.assign(origin=CLASSES).join(0.02 * spectra)
    with pytest.warns(rcpca.DataWarning) as caught:
        tuning = rcpca.tune("origin ~ (oils = * - origin)", oils, ncomp=[2])
    assert tuning.table["score"].item() == 1
    assert [str(item.message) for item in caught] == list(tuning.summary().notes[:2])
    with pytest.warns(rcpca.DataWarning):
        validation = rcpca.validate("origin ~ (oils = * - origin)", oils, cv=2)
    assert validation.summary().notes[:2] == tuning.summary().notes[:2]

    oils.to_csv(path := str(tmp_path / "oils.csv"), index=False)
    assert main(["tune", "origin ~ (oils = * - origin)", path, "--ncomp", "2"]) == 0
    term = "(oils = * - origin - `Sample Number` - Code)"
    assert capsys.readouterr().err.count(term) == 1
    assert main(["tune", f"origin ~ {term}", path, "--ncomp", "2"]) == 0
    output = capsys.readouterr()
    assert "warning" not in output.err
    assert float(re.search(r"^2 +(\S+)", output.out, re.M)[1]) < 0.8


def test_screening_of_transformed_blocks():
    x = np.exp(table(N, 12)).assign(run=range(1, N + 1))
    assert_remedy_works("super ~ clr(x)", {"x": x}, "write clr(x = * - run) in")
    x = x.drop(columns="run").assign(v0=x["v0"].mask(SHUFFLED < 25, 0))
    assert_mentions(*get_fit_warnings("super ~ missing(x) | na=drop", {"x": x}), "25 of 40")


def test_dask_blocks_are_screened_without_being_read_again(monkeypatch):
    a, b = 5 + np.random.default_rng(0).normal(size=(2, 2000, 4))
    a[:, 0] = np.arange(2000)
    b[:, 2] = a[:, 1]
    reads = []

    def read(chunk):
        reads.append(1)
        return chunk

    lazy = [da.from_array(x).map_blocks(read, meta=x[:0]) for x in (a, b)]
    with pytest.warns(rcpca.DataWarning) as caught:
        rcpca.fit("super ~ . | scale=true", lazy)
    assert_mentions(caught[0].message, "column 0 counts the rows")
    assert_mentions(caught[1].message, "2 in 'X2' duplicates 1 in 'X1'")
    n_screened_reads = len(reads)
    monkeypatch.setattr("rcpca.fitting.screen_raw", lambda *_: [])
    monkeypatch.setattr("rcpca.fitting.screen_fit", lambda *_: ([], []))
    rcpca.fit("super ~ . | scale=true", lazy)
    assert len(reads) == 2 * n_screened_reads > 0


@pytest.mark.parametrize("spec", ["super ~ K(., kernel=distance)", "K(a, kernel=distance) ~ b"])
def test_blocks_without_variables(spec):
    a, b = (np.abs(x[:, None] - x).sum(axis=2) for x in np.split(table(N, 4).to_numpy(), 2, 1))
    assert get_fit_warnings(spec, {"a": a, "b": b if "super" in spec else b[:, :3]}) == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_clean_data_seldom_gives_a_warning(kind):
    assert np.mean([bool(item) for item in warnings_of(kind, repeats=10)]) < 0.05
