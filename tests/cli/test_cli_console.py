"""Nothing that the command prints can control the terminal."""

import shutil
import subprocess

import pytest

from rcpca.cli import main
from rcpca.cli.console import format_command
from tests.helpers import allow_dominant_rows
from tests.io.example_files import A, B, write_csvs

pytestmark = allow_dominant_rows

NAME = "x\x9b2J\u202ey"


def is_printable(text):
    return text.replace("\n", "").isprintable()


@pytest.mark.parametrize("command", [["inspect"], ["fit", "super ~ . | method=mfa"]])
@pytest.mark.parametrize("second", [B, B.T])
def test_names_of_files_and_columns_are_escaped(capsys, command, second):
    write_csvs(**{"a": A.add_suffix(NAME), NAME: second})
    main([*command, "a.csv", f"{NAME}.csv"])
    assert is_printable("".join(capsys.readouterr()))


def test_an_unknown_argument_is_escaped(capsys):
    with pytest.raises(SystemExit):
        main(["inspect", f"--{NAME}"])
    message = capsys.readouterr().err
    assert (is_printable(message), "unrecognized" in message) == (True, True)


@pytest.mark.skipif(shutil.which("bash") is None, reason="needs bash")
def test_the_shell_reads_an_escaped_command_back():
    words = [NAME, 'it\'s \\ "é"\n\x1ba', "plain word"]
    command = format_command(["printf", "%s|", *words])
    assert command.isprintable()
    printed = subprocess.run(["bash", "-c", command], capture_output=True, check=True).stdout
    assert printed.decode().split("|")[:-1] == words
