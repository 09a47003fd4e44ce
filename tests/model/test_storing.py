"""rcpca.save and rcpca.load: round trips, files of earlier releases, and errors."""

import io
import json
import zipfile
from contextlib import nullcontext

import dask.array as da
import numpy as np
import openpyxl
import pytest
import scipy.sparse
from pandas.testing import assert_frame_equal

import rcpca
from rcpca.result import get_record
from tests.helpers import allow_copies, assert_mentions, assert_same_scores, simulate
from tests.stored_fits import (
    EVERY,
    FITS,
    FIXTURES,
    FOLDER,
    TABLES,
    VIEWS,
    as_json,
    tables_of,
)

pytestmark = pytest.mark.filterwarnings("ignore:(Constant columns|Columns with no|na=drop)")


@pytest.fixture
def round_trip(tmp_path):
    return lambda result, data=False: rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data))


def assert_same_fit(loaded, result, new_data):
    actual = tables_of(loaded, new_data)
    expected = tables_of(result, new_data)
    assert list(actual) == list(expected)
    for name, table in expected.items():
        assert_frame_equal(actual[name], table, check_exact=True, obj=name)
    assert (loaded.model, repr(loaded)) == (result.model, repr(result))
    assert loaded.summary(top=9).to_text() == result.summary(top=9).to_text()


def test_every_table_of_a_result_is_compared_here():
    others = {"scores", "weights", "loadings", "history", "model", "summary", "transform"}
    others |= {"selected", "coefficients", "intercepts", "vip", "predict", "predict_proba"}
    others |= {"partial_scores", "group_loadings", "group_explained_variance", "completed"}
    others |= {"eigenvalues", "tidy", "inverse_transform", "score"}
    assert {name for name in dir(rcpca.Result) if name[0] != "_"} == {*TABLES, *VIEWS, *others}


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.filterwarnings("ignore:.*kernel")
@allow_copies
def test_a_loaded_fit_equals_the_original(name, with_data, round_trip):
    spec, make, _ = EVERY[name]
    result = rcpca.fit(spec, make())
    assert_same_fit(round_trip(round_trip(result, with_data), with_data), result, make())


def test_tall_certified_unconverged_and_overflowing_fits(round_trip, chickenk):
    local = rcpca.fit("super ~ B(.) | m=4, tau_super=0, scale=true, algorithm=paper", chickenk)
    with pytest.warns(rcpca.ConvergenceWarning):
        stopped = rcpca.fit("super ~ . | m=1, max_iter=1, scale=true", chickenk)
    for result in (rcpca.certify(local), stopped, rcpca.fit("super ~ . | m=200", chickenk)):
        assert_same_fit(round_trip(result), result, chickenk)


STORED = sorted(FIXTURES.glob("*/*.rcpca"))

# These files keep predictions that vignettes/upgrading.md describes as wrong, so they warn.
OUTDATED = ["format-1/context", "format-1/distances-with-data"] + [
    f"release-0.2.0/{name}"
    for name in ("classes-adjust", "classes-groups", "gaps-groups", "number-groups-scaled")
]


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_earlier_releases_give_their_recorded_tables(path):
    _, make, with_data = EVERY[path.stem]
    loaded = rcpca.load(path)
    expected = json.loads(path.with_suffix(".json").read_text())
    name = f"{path.parent.name}/{path.stem}"
    new_data = make()
    with pytest.warns(match="stored by rcpca 0.2.0") if name in OUTDATED else nullcontext():
        tables = tables_of(
            loaded, new_data, *(key in expected["tables"] for key in ("predict", "row_cos2"))
        )
    if name == "release-0.2.0/classes-gaps":
        # In that release, the probabilities of the row without X2 depended on the other rows.
        alone = loaded.predict_proba({"X1": new_data["X1"].loc[["r5"]]})
        assert_frame_equal(tables["predict_proba"].loc[["r5"]], alone)
        tables["predict_proba"].loc["r5"] = expected["tables"]["predict_proba"]["numbers"][10:12]
    assert str(loaded.model) == expected["model"]
    for key, table in expected["tables"].items():
        actual = as_json(tables[key])
        assert actual["labels"] == table["labels"], key
        numbers = (np.array(entry["numbers"], float) for entry in (actual, table))
        np.testing.assert_allclose(*numbers, rtol=1e-9, atol=1e-12, err_msg=key)
    assert_mentions(loaded.summary(), "converged")
    if with_data and "S(" not in expected["model"]:
        np.testing.assert_allclose(rcpca.certify(loaded).criterion, loaded.criterion)


def test_a_file_without_covariances_predicts_if_it_has_the_data():
    spec, make, _ = FITS["imputed-with-data"]
    loaded = rcpca.load(FOLDER / "imputed-with-data.rcpca")
    assert_frame_equal(*(fit.predict(make(), "X3") for fit in (loaded, rcpca.fit(spec, make()))))
    with pytest.raises(rcpca.DataError, match="or fit again"):
        rcpca.load(FOLDER / "gcca.rcpca").predict(FITS["gcca"][1](), "X1")


def test_a_save_that_fails_halfway_leaves_the_earlier_file(tmp_path, wine, monkeypatch):
    path = rcpca.save(rcpca.fit("super ~ .", wine), tmp_path / "fit")
    earlier = path.read_bytes()

    def raise_disk_full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", raise_disk_full)
    with pytest.raises(rcpca.RcpcaError, match="No space left") as caught:
        rcpca.save(rcpca.fit("super ~ . | m=4", wine), path)
    assert isinstance(caught.value, OSError)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [earlier]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, folder: rcpca.save(folder / "x", r), "result of rcpca.fit"),
        (lambda r, folder: rcpca.save(r, folder / "no" / "x"), "no folder"),
        (lambda r, folder: rcpca.save(r, folder), "not a file"),
        (lambda r, folder: rcpca.save(r, None), "name of a file"),
        (lambda r, folder: rcpca.save(r, folder / "x", data="yes"), "true or false"),
        (lambda r, folder: rcpca.load(folder / "wine"), "rcpca.datasets.load"),
        (lambda r, folder: rcpca.load(3), "path of a file"),
    ],
)
def test_bad_arguments(call, message, wine, tmp_path):
    with pytest.raises(rcpca.RcpcaError, match=message):
        call(rcpca.fit("super ~ .", wine), tmp_path)


@pytest.mark.parametrize("shape", [(500, (20, 20)), (200, (300, 5))])
def test_training_data_is_stored_only_on_request(shape, tmp_path):
    result = rcpca.fit("super ~ . | ncomp=2", simulate(*shape))

    def count_stored_values_per_row(data):
        with zipfile.ZipFile(rcpca.save(result, tmp_path / "fit", data)) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = [np.load(io.BytesIO(archive.read(name))) for name in names]
        return max(array.size // shape[0] for array in arrays if shape[0] in array.shape)

    assert count_stored_values_per_row(False) == 3 * 2  # the scores
    assert count_stored_values_per_row(True) == sum(shape[1])


NEEDS_DATA = {
    "bootstrap": lambda r: rcpca.bootstrap(r, 5).loadings,
    "permutation_test": lambda r: rcpca.permutation_test(r, 5).variables,
    "certify": lambda r: rcpca.certify(r).convergence,
    "diagnose": lambda r: rcpca.diagnose(r).spe,
}


@pytest.mark.parametrize("function", NEEDS_DATA)
@pytest.mark.parametrize("name", ["imputed-with-data", "sparse-with-data"])
def test_functions_that_need_the_data_work_or_name_the_remedy(function, name, round_trip):
    result = rcpca.fit(FITS[name][0], FITS[name][1]())
    assert_frame_equal(NEEDS_DATA[function](round_trip(result, True)), NEEDS_DATA[function](result))
    with pytest.raises(rcpca.DataError, match=f"{function} needs the data.*data=True"):
        NEEDS_DATA[function](round_trip(result))


@pytest.mark.slow
def test_reports_and_plots_need_no_data(round_trip, wine, tmp_path):
    result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    loaded = round_trip(result)
    by = wine.metadata["Label"]
    pages = [rcpca.export(r, tmp_path / "a.html", by=by).read_bytes() for r in (result, loaded)]
    assert pages[0] == pages[1]
    books = []
    for fit in (result, loaded):
        workbook = openpyxl.load_workbook(rcpca.export(fit, tmp_path / "a.xlsx"))
        books.append([list(sheet.values) for sheet in workbook])
    assert books[0] == books[1]
    assert str(rcpca.compare([loaded, loaded])) == str(rcpca.compare([result, result]))


def test_dask_memmap_and_large_sparse_input(round_trip, tmp_path):
    blocks = [x.to_numpy() for x in simulate(60).values()]
    expected = rcpca.fit("super ~ .", blocks)
    lazy = rcpca.fit("super ~ .", list(map(da.from_array, blocks)))
    assert_same_scores(round_trip(lazy), expected)
    with pytest.raises(rcpca.DataError, match="data=True is not supported on Dask"):
        round_trip(lazy, True)

    file = np.memmap(tmp_path / "x", np.float64, "w+", shape=blocks[0].shape)
    file[:] = blocks[0]
    mapped = rcpca.fit("super ~ .", [file, *blocks[1:]])
    with_data = round_trip(mapped, True)
    file[0] = 9
    assert_same_scores(rcpca.certify(with_data), expected)
    assert_same_scores(round_trip(mapped), expected)
    with pytest.raises(rcpca.DataError, match="changed since the fit"):
        round_trip(mapped, True)

    large = scipy.sparse.random(6000, 4000, 0.001, "csr", random_state=np.random.default_rng(0))
    loaded = round_trip(rcpca.fit("super ~ .", [large]), True)
    assert (tmp_path / "fit.rcpca").stat().st_size < 10**6
    with pytest.raises(rcpca.DataError, match="rv is not supported on sparse"):
        _ = loaded.rv


@pytest.mark.parametrize(
    ("statistic", "value"),
    [("undeflated_correlations", np.zeros((9, 9))), ("response_r2", np.array([None]))],
)
def test_a_fit_that_would_not_load_is_not_written(statistic, value, tmp_path):
    result = rcpca.fit("super ~ .", simulate())
    path = rcpca.save(result, tmp_path / "fit.rcpca")
    content = path.read_bytes()
    get_record(result).cache[statistic] = value
    with pytest.raises(rcpca.DataError, match="would not load; nothing was written"):
        rcpca.save(result, path)
    assert path.read_bytes() == content
