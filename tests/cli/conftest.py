"""Fixtures that run the command in an empty folder."""

import shlex

import pandas as pd
import pytest

from rcpca.cli import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys, in_an_empty_folder, wine):
    """A function that runs the command on some words, and returns its status, stdout and stderr.

    The folder has the wine data in several layouts.
    """
    wine["rest"].to_csv("rest.csv")
    wine["visual"].iloc[::-1].to_csv("looks.csv", sep=";", decimal=",")
    pd.concat([wine.metadata, *wine.values()], axis=1).to_csv("flat.tsv", sep="\t")
    with pd.ExcelWriter("book.xlsx") as book:
        for name, block in wine.items():
            block.to_excel(book, sheet_name=name)

    def run_command(*words):
        return main(words), *capsys.readouterr()

    return run_command


@pytest.fixture
def run_line(capsys):
    """A function that runs a command line, and returns its status, stdout and stderr."""

    def run_command(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return run_command
