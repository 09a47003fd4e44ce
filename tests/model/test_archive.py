"""Files that load must refuse with a clear error."""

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

SOUND = (FOLDER / "imputed-with-data.rcpca").read_bytes()

pytestmark = pytest.mark.filterwarnings("ignore:Constant columns")


@pytest.fixture
def load(tmp_path):
    def from_bytes(content):
        (tmp_path / "fit.rcpca").write_bytes(content)
        return rcpca.load(tmp_path / "fit.rcpca")

    return from_bytes


def members_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members, method=zipfile.ZIP_STORED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def with_checksums(changes, content=SOUND):
    """A file whose checksums do not give the changes away."""
    members = members_of(content) | changes
    checksums = {name: hashlib.sha256(each).hexdigest() for name, each in members.items()}
    return zipped(members | {"rcpca.json": json.dumps({"format": 1, "sha256": checksums})})


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def edited(name, old, new):
    members = members_of(SOUND)
    assert old in members[name]
    return members | {name: members[name].replace(old, new)}


def without(name):
    return {key: content for key, content in members_of(SOUND).items() if key != name}


FAULTS = {
    "empty": (lambda: b"", "not a stored fit"),
    "a table": (lambda: b"a,b\n1,2\n", "not a stored fit"),
    "a pickle": (lambda: pickle.dumps([1]), "not a stored fit"),
    "cut": (lambda: SOUND[:-40], "cut short or altered"),
    "a foreign zip": (lambda: zipped({"a.txt": "text"}), "zip file without rcpca.json"),
    "newer": (
        lambda: zipped(edited("rcpca.json", b'"format": 1', b'"format": 3')),
        "format 3, from a newer rcpca",
    ),
    "a newer spec": (
        lambda: with_checksums(edited("fit.json", b"ncomp=2", b"future=2")),
        "spec that this version cannot read",
    ),
    "a label changed": (lambda: zipped(edited("fit.json", b"r7", b"r9")), "checksum of fit.json"),
    "an array changed": (
        lambda: zipped(members_of(SOUND) | {"arrays/0.npy": npy(np.zeros(4))}),
        "checksum of arrays/0.npy",
    ),
    "an array missing": (lambda: zipped(without("arrays/3.npy")), "cut short or altered"),
    "too large": (
        lambda: zipped(members_of(SOUND) | {"fit.json": bytes(110_000_000)}, zipfile.ZIP_DEFLATED),
        "unpack to 110 MB, past the limit of 100 MB",
    ),
    "bzip2": (lambda: zipped(members_of(SOUND), zipfile.ZIP_BZIP2), "another method"),
    "objects": (
        lambda: with_checksums({"arrays/0.npy": npy(np.array([{}] * 4))}),
        "does not hold numbers",
    ),
    "a header that overstates": (
        lambda: with_checksums(
            edited("arrays/0.npy", b"(4,), }" + b" " * 12, b"(4000000000000,), }")
        ),
        "not as long as it says",
    ),
    "nested without end": (lambda: with_checksums({"fit.json": b"[" * 10**5}), "altered"),
    "another shape": (lambda: with_checksums({"arrays/0.npy": npy(np.ones(9))}), "fit together"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named(fault, load):
    make, says = FAULTS[fault]
    with pytest.raises(rcpca.DataError, match=f"fit.rcpca' .*{says}"):
        load(make())


def test_a_file_that_was_zipped_again_still_opens(load):
    assert str(load(zipped(members_of(SOUND), zipfile.ZIP_DEFLATED))) == str(load(SOUND))


@pytest.mark.slow
def test_seeded_damage_is_refused_or_changes_nothing(load):
    rng, data = np.random.default_rng(0), FITS["imputed-with-data"][1]()
    expected, refused = tables_of(load(SOUND), data), 0
    for trial in range(600):
        content = bytearray(SOUND)
        # Half of the trials hit the zip's directory, at its end.
        at = int(rng.integers(len(content) - 3000 if trial % 2 else 0, len(content)))
        if trial % 3:
            content[at] ^= 1 << int(rng.integers(8))
        else:
            content[at : at + int(rng.integers(200))] = rng.bytes(int(rng.integers(200)))
        try:
            loaded = load(bytes(content))
        except rcpca.DataError:
            refused += 1
        else:
            if trial % 10 == 0:
                for name, table in tables_of(loaded, data).items():
                    pd.testing.assert_frame_equal(table, expected[name], check_exact=True)
            assert str(loaded.summary()) == str(load(SOUND).summary())
    assert refused > 400


def places_in(node, path=()):
    children = (
        node.items()
        if isinstance(node, dict)
        else enumerate(node)
        if isinstance(node, list)
        else ()
    )
    for key, child in children:
        yield (*path, key)
        yield from places_in(child, (*path, key))


@pytest.mark.parametrize("name", ["imputed-with-data", "labels", "sparse-with-data"])
@pytest.mark.slow
def test_seeded_edits_behind_right_checksums_raise_nothing_but_a_data_error(name, load):
    content, rng = (FOLDER / f"{name}.rcpca").read_bytes(), np.random.default_rng(0)
    document = json.loads(members_of(content)["fit.json"])
    places, refused = list(places_in(document)), 0
    values = [None, -1, 10**30, 0.5, "text", [], {}, [[1]], True, {"array": "arrays/0.npy"}]
    for _ in range(200):
        node = changed = copy.deepcopy(document)
        *path, key = places[rng.integers(len(places))]
        for step in path:
            node = node[step]
        node[key] = values[rng.integers(len(values))]
        try:
            assert "Components" in str(
                load(with_checksums({"fit.json": json.dumps(changed).encode()}, content)).summary()
            )
        except rcpca.DataError:
            refused += 1
    assert refused > 100
