"""Corrupt and foreign files, which `load` must refuse with a clear error."""

import copy
import hashlib
import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.stored_fits import FITS, FOLDER, tables_of

VALID_FILE = (FOLDER / "imputed-with-data.rcpca").read_bytes()

pytestmark = pytest.mark.filterwarnings("ignore:Constant columns")


@pytest.fixture
def load(tmp_path):
    def from_bytes(content):
        (tmp_path / "fit.rcpca").write_bytes(content)
        return rcpca.load(tmp_path / "fit.rcpca")

    return from_bytes


def read_members(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def make_zip(members, method=zipfile.ZIP_STORED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def forge_file(changes, content=VALID_FILE):
    """Return a file with some members changed, and checksums that match the changes."""
    members = read_members(content) | changes
    checksums = {name: hashlib.sha256(member).hexdigest() for name, member in members.items()}
    return make_zip(members | {"rcpca.json": json.dumps({"format": 1, "sha256": checksums})})


def make_npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def edit_member(name, old, new):
    members = read_members(VALID_FILE)
    assert old in members[name]
    return members | {name: members[name].replace(old, new)}


def drop_member(name):
    return {key: content for key, content in read_members(VALID_FILE).items() if key != name}


FAULTS = {
    "empty": (lambda: b"", "not a stored fit"),
    "a table": (lambda: b"a,b\n1,2\n", "not a stored fit"),
    "a pickle": (lambda: pickle.dumps([1]), "not a stored fit"),
    "truncated": (lambda: VALID_FILE[:-40], "truncated or altered"),
    "a foreign zip": (lambda: make_zip({"a.txt": "text"}), "zip file without rcpca.json"),
    "newer": (
        lambda: make_zip(edit_member("rcpca.json", b'"format": 1', b'"format": 4')),
        "format 4, from a newer rcpca",
    ),
    "a newer spec": (
        lambda: forge_file(edit_member("fit.json", b"ncomp=2", b"future=2")),
        "spec that this version cannot read",
    ),
    "a label changed": (
        lambda: make_zip(edit_member("fit.json", b"r7", b"r9")),
        "checksum of fit.json",
    ),
    "an array changed": (
        lambda: make_zip(read_members(VALID_FILE) | {"arrays/0.npy": make_npy(np.zeros(4))}),
        "checksum of arrays/0.npy",
    ),
    "an array missing": (lambda: make_zip(drop_member("arrays/3.npy")), "truncated or altered"),
    "too large": (
        lambda: make_zip(
            read_members(VALID_FILE) | {"fit.json": bytes(110_000_000)}, zipfile.ZIP_DEFLATED
        ),
        "unpack to 110 MB, past the limit of 100 MB",
    ),
    "bzip2": (lambda: make_zip(read_members(VALID_FILE), zipfile.ZIP_BZIP2), "another method"),
    "objects": (
        lambda: forge_file({"arrays/0.npy": make_npy(np.array([{}] * 4))}),
        "does not hold numbers",
    ),
    "a header that overstates": (
        lambda: forge_file(
            edit_member("arrays/0.npy", b"(4,), }" + b" " * 12, b"(4000000000000,), }")
        ),
        "length does not match its header",
    ),
    "deeply nested": (lambda: forge_file({"fit.json": b"[" * 10**5}), "altered"),
    "another shape": (
        lambda: forge_file({"arrays/0.npy": make_npy(np.ones(9))}),
        "parts are inconsistent",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named(fault, load):
    make, message = FAULTS[fault]
    with pytest.raises(rcpca.DataError, match=f"fit.rcpca' .*{message}"):
        load(make())


def test_a_recompressed_file_still_opens(load):
    assert str(load(make_zip(read_members(VALID_FILE), zipfile.ZIP_DEFLATED))) == str(
        load(VALID_FILE)
    )


@pytest.mark.slow
def test_random_corruption_is_refused_or_changes_nothing(load):
    rng = np.random.default_rng(0)
    data = FITS["imputed-with-data"][1]()
    expected = tables_of(load(VALID_FILE), data)
    n_refused = 0
    for trial in range(600):
        content = bytearray(VALID_FILE)
        # Half of the trials hit the zip's directory, at its end.
        position = int(rng.integers(len(content) - 3000 if trial % 2 else 0, len(content)))
        if trial % 3:
            content[position] ^= 1 << int(rng.integers(8))
        else:
            content[position : position + int(rng.integers(200))] = rng.bytes(
                int(rng.integers(200))
            )
        try:
            loaded = load(bytes(content))
        except rcpca.DataError:
            n_refused += 1
        else:
            if trial % 10 == 0:
                for name, table in tables_of(loaded, data).items():
                    pd.testing.assert_frame_equal(table, expected[name], check_exact=True)
            assert str(loaded.summary()) == str(load(VALID_FILE).summary())
    assert n_refused > 400


def walk_paths(node, path=()):
    """Yield the path of every node below this one in a JSON document."""
    if isinstance(node, dict):
        children = node.items()
    elif isinstance(node, list):
        children = enumerate(node)
    else:
        return
    for key, child in children:
        yield (*path, key)
        yield from walk_paths(child, (*path, key))


@pytest.mark.parametrize("name", ["imputed-with-data", "labels", "sparse-with-data"])
@pytest.mark.slow
def test_random_edits_with_valid_checksums_raise_only_data_errors(name, load):
    content = (FOLDER / f"{name}.rcpca").read_bytes()
    rng = np.random.default_rng(0)
    document = json.loads(read_members(content)["fit.json"])
    paths = list(walk_paths(document))
    n_refused = 0
    values = [None, -1, 10**30, 0.5, "text", [], {}, [[1]], True, {"array": "arrays/0.npy"}]
    for _ in range(200):
        node = changed = copy.deepcopy(document)
        *path, key = paths[rng.integers(len(paths))]
        for step in path:
            node = node[step]
        node[key] = values[rng.integers(len(values))]
        try:
            assert "Components" in str(
                load(forge_file({"fit.json": json.dumps(changed).encode()}, content)).summary()
            )
        except rcpca.DataError:
            n_refused += 1
    assert n_refused > 100
