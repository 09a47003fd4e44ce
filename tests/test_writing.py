"""Files that are replaced, and disks that are full."""

import gc
import os
import stat
import subprocess
import sys

import pytest

import rcpca
from rcpca.cli import main
from tests.helpers import assert_mentions

resource = pytest.importorskip("resource", reason="needs the rights and limits of Unix")

FIT = ["fit", "super ~ .", "--dataset", "wine"]
WRITING = {
    "own.rcpca": [*FIT, "--save"],
    "own.txt": [*FIT, "--out"],
    "own.xlsx": [*FIT, "--out"],
    "own.csv": ["apply", "fit.rcpca", "--dataset", "wine", "--out"],
}


@pytest.fixture(autouse=True)
def beside_a_stored_fit(tmp_path, monkeypatch, wine):
    monkeypatch.chdir(tmp_path)
    rcpca.save(rcpca.fit("super ~ .", wine), "fit.rcpca")
    umask = os.umask(0o022)
    yield
    os.umask(umask)


def mode_of(file):
    return stat.S_IMODE(os.stat(file).st_mode)


@pytest.mark.parametrize("name", WRITING)
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replacement_is_private_until_it_is_whole(tmp_path, monkeypatch, name, mode):
    (tmp_path / name).write_text("old")
    os.chmod(name, mode)
    os.utime(name, (0, 0))
    while_written = []
    monkeypatch.setattr("os.fsync", lambda file: while_written.append(mode_of(file)))
    assert main([*WRITING[name], name]) == 0
    assert (while_written, mode_of(name)) == ([0o600], mode)
    assert os.path.getmtime(name) >= os.path.getmtime("fit.rcpca")


def test_a_new_file_has_the_usual_rights():
    assert mode_of("fit.rcpca") == 0o644


def test_another_group_gains_no_rights(monkeypatch):
    class OfAnotherGroup:
        st_gid = os.getegid() + 1
        st_mode = stat.S_IFREG | 0o640

    def refuse(*_):
        raise PermissionError

    real = os.stat
    with monkeypatch.context() as patch:
        patch.setattr("os.chown", refuse)
        patch.setattr(
            "pathlib.Path.stat",
            lambda path, **_: OfAnotherGroup if path.name == "fit.rcpca" else real(path),
        )
        assert main([*FIT, "--save", "fit.rcpca"]) == 0
    assert mode_of("fit.rcpca") == 0o600


@pytest.mark.parametrize("name", WRITING)
@pytest.mark.parametrize("size", [0, 1000])
def test_a_full_disk_gives_a_message_and_leaves_the_old_file(tmp_path, capsys, name, size):
    (tmp_path / name).write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        status = main([*WRITING[name], name])
        gc.collect()  # a stream that was left open would fail now, which pytest reports
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2
    assert_mentions(capsys.readouterr().err, "WriteError: cannot", "Make room")
    assert (tmp_path / name).read_text() == "old"
    assert sorted(os.listdir()) == ["fit.rcpca", name]


@pytest.mark.parametrize("size", [3_000, 9_000, 40_000])
def test_the_disk_may_fill_in_the_midst_of_a_sheet(nutrimouse, size):
    result = rcpca.fit("super ~ . | ncomp=5", nutrimouse)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        with pytest.raises(rcpca.RcpcaError, match="TMPDIR"):
            rcpca.export(result, "own.xlsx")
        gc.collect()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("words", [FIT, ["--version"]])
def test_a_full_disk_under_standard_output(words):
    with open("out.txt", "w") as out:
        done = subprocess.run(
            [sys.executable, "-B", "-m", "rcpca", *words],
            stdout=out,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)),
        )
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith("WriteError: cannot write to standard output")
    assert "Traceback" not in done.stderr


def test_the_command_ends_a_memory_error_with_a_message(monkeypatch, capsys):
    def exhaust(*_, **__):
        raise MemoryError

    monkeypatch.setattr("rcpca.cli.data._load_dataset", exhaust)
    assert main(FIT) == 2
    assert_mentions(capsys.readouterr().err, "the memory ran out")
