import datetime
import decimal
import fractions
import io
import json
import uuid
import zipfile
from contextlib import nullcontext

import dask.array as da
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from pandas.testing import assert_frame_equal, assert_index_equal

import rcpca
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

pytestmark = pytest.mark.filterwarnings("ignore:(Constant columns|na=drop left out)")


@pytest.fixture
def reloaded(tmp_path):
    return lambda result, data=False: rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data))


def assert_same_fit(loaded, result, new_data):
    ours, theirs = tables_of(loaded, new_data), tables_of(result, new_data)
    assert list(ours) == list(theirs)
    for name, table in theirs.items():
        assert_frame_equal(ours[name], table, check_exact=True, obj=name)
    assert (loaded.model, repr(loaded)) == (result.model, repr(result))
    assert loaded.summary(top=9).to_text() == result.summary(top=9).to_text()


def test_every_table_of_a_result_is_compared_here():
    others = {"scores", "weights", "loadings", "history", "model", "summary", "transform"}
    others |= {"selected", "coefficients", "intercepts", "vip", "predict", "predict_proba"}
    others |= {"partial_scores", "group_loadings", "group_explained_variance", "completed"}
    assert {name for name in dir(rcpca.Result) if name[0] != "_"} == {*TABLES, *VIEWS, *others}


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.filterwarnings("ignore:.*kernel")
@allow_copies
def test_a_loaded_fit_is_the_fit(name, with_data, reloaded):
    spec, make, _ = EVERY[name]
    result = rcpca.fit(spec, make())
    assert_same_fit(reloaded(reloaded(result, with_data), with_data), result, make())


def test_tall_certified_unconverged_and_overflowing_fits(reloaded, chickenk):
    local = rcpca.fit("super ~ B(.) | m=4, tau_super=0, scale=true, algorithm=paper", chickenk)
    with pytest.warns(rcpca.ConvergenceWarning):
        stopped = rcpca.fit("super ~ . | m=1, max_iter=1, scale=true", chickenk)
    for result in (rcpca.certify(local), stopped, rcpca.fit("super ~ . | m=200", chickenk)):
        assert_same_fit(reloaded(result), result, chickenk)


STORED = sorted(FIXTURES.glob("*/*.rcpca"))

# These predict as they did, which vignettes/upgrading.md says was wrong. So they warn of it.
OUTDATED = ["format-1/context", "format-1/distances-with-data"] + [
    f"release-0.2.0/{name}"
    for name in ("classes-adjust", "classes-groups", "gaps-groups", "number-groups-scaled")
]


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_stored_files_open_whole(path):
    _, make, with_data = EVERY[path.stem]
    loaded = rcpca.load(path)
    expected = json.loads(path.with_suffix(".json").read_text())
    name, new_data = f"{path.parent.name}/{path.stem}", make()
    with pytest.warns(match="stored by rcpca 0.2.0") if name in OUTDATED else nullcontext():
        tables = tables_of(
            loaded, new_data, *(key in expected["tables"] for key in ("predict", "row_cos2"))
        )
    if name == "release-0.2.0/classes-gaps":  # the row without X2 got other chances in company
        alone = loaded.predict_proba({"X1": new_data["X1"].loc[["r5"]]})
        assert_frame_equal(tables["predict_proba"].loc[["r5"]], alone)
        tables["predict_proba"].loc["r5"] = expected["tables"]["predict_proba"]["numbers"][10:12]
    assert str(loaded.model) == expected["model"]
    for key, table in expected["tables"].items():
        found = as_json(tables[key])
        assert found["labels"] == table["labels"], key
        numbers = (np.array(each["numbers"], float) for each in (found, table))
        np.testing.assert_allclose(*numbers, rtol=1e-9, atol=1e-12, err_msg=key)
    assert_mentions(loaded.summary(), "converged")
    if with_data and "S(" not in expected["model"]:
        np.testing.assert_allclose(rcpca.certify(loaded).criterion, loaded.criterion)


def test_a_file_without_covariances_predicts_if_it_has_the_data():
    spec, make, _ = FITS["imputed-with-data"]
    loaded = rcpca.load(FOLDER / "imputed-with-data.rcpca")
    assert_frame_equal(*(each.predict(make(), "X3") for each in (loaded, rcpca.fit(spec, make()))))
    with pytest.raises(rcpca.DataError, match="or fit again"):
        rcpca.load(FOLDER / "gcca.rcpca").predict(FITS["gcca"][1](), "X1")


NUMBERS = np.arange(6)
DAYS = pd.date_range("2024-03-29 02:30", periods=6, freq="2D")
OFFSET = datetime.timezone(datetime.timedelta(hours=5, minutes=30))
SCALARS = [
    *("text", "\ud800", 10**30, 1.5, -np.inf, 2j, b"\xff", True, None, ("a", (1, 2.5))),
    *(decimal.Decimal("1.10"), fractions.Fraction(1, 3), uuid.UUID(int=5), pd.NA, pd.NaT),
    *(datetime.date(1, 2, 3), datetime.time(4, 5), datetime.datetime(2020, 1, 2, 3, tzinfo=OFFSET)),
    *(datetime.timedelta(1, 2, 3), pd.Timedelta(1), pd.Period("2020Q1"), pd.Interval(0, 1.5)),
    *(pd.Timestamp("2020-01-01 00:00:00.000000001", tz="Asia/Tokyo"), np.datetime64("2021-05")),
]
INDEXES = {
    "range": pd.RangeIndex(10, -2, -2, name=("a", 1)),
    **{
        t: pd.Index(NUMBERS, dtype=t) for t in ["int16", "uint64", "float32", "Int64", "complex128"]
    },
    "booleans": pd.Index([True, False] * 3),
    "floats": pd.Index([np.nan, np.inf, -0.0, 0.1, 1e-320, 1e308]),
    "scripts": pd.Index(["é", "样本", "נ", "😀", "", '\n\0"\\'], name="名"),
    **{
        f"text as {t}": pd.Index([*"abcde", None], dtype=t)
        for t in [object, "string", "string[pyarrow]"]
    },
    "arrow text": pd.Index(list("abcdef"), dtype=pd.ArrowDtype(pa.string())),
    "arrow numbers": pd.Index([1, 2, 3, 4, 5, None], dtype="int32[pyarrow]"),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "days": DAYS,
    "seconds": DAYS.as_unit("s").insert(0, pd.NaT)[:6],
    "zoned": pd.date_range("2024-03-31", periods=6, freq="h", tz="Europe/Paris"),
    "offset": DAYS.tz_localize(OFFSET),
    "utc": DAYS.tz_localize("UTC"),
    "dates": pd.Index(DAYS.date),
    "durations": pd.timedelta_range("1h", periods=6, freq="90min"),
    "periods": pd.period_range("2020-01", periods=6, freq="M"),
    "intervals": pd.interval_range(0.0, 3.0, 6, closed="left"),
    "categories": pd.CategoricalIndex(list("bcafed"), list("zfedcba"), ordered=True, name=3),
    "binned": pd.CategoricalIndex(pd.cut(NUMBERS, 6)),
    "levels": pd.MultiIndex.from_arrays(
        [pd.Categorical(list("aabbcc")), DAYS, [1, 2, None, 4, 5, 6]], names=["g", None, 0]
    ),
    **{
        f"objects {k}": pd.Index(SCALARS[k : k + 6], dtype=object, tupleize_cols=False)
        for k in range(0, len(SCALARS), 6)
    },
}


@pytest.mark.parametrize("kind", INDEXES)
def test_labels_come_back_as_they_were(kind, reloaded):
    index, square = INDEXES[kind], simulate(6, [6])["X1"].set_axis(INDEXES[kind])
    result = rcpca.fit("super ~ .", [square.set_axis(index, axis=1) if index.is_unique else square])
    loaded = reloaded(result)
    found = loaded.scores["super"].index
    assert_index_equal(found, index, exact=True)
    assert [(type(x), repr(x)) for x in found] == [(type(x), repr(x)) for x in index]
    assert getattr(found, "freq", None) == getattr(index, "freq", None)
    assert repr(loaded.weights["X1"].index) == repr(result.weights["X1"].index)
    assert loaded.summary().to_text() == result.summary().to_text()


def test_a_label_that_cannot_be_stored_is_named_and_nothing_is_lost(tmp_path):
    block = simulate(3, [2])["X1"].set_axis([frozenset([k]) for k in range(3)])
    (path := tmp_path / "fit").write_text("earlier")
    with pytest.raises(rcpca.DataError, match="frozenset, which cannot be stored"):
        rcpca.save(rcpca.fit("super ~ .", [block]), path)
    assert path.read_text() == "earlier"


def test_a_save_that_fails_halfway_leaves_the_earlier_file(tmp_path, wine, monkeypatch):
    path = rcpca.save(rcpca.fit("super ~ .", wine), tmp_path / "fit")
    earlier = path.read_bytes()

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(rcpca.RcpcaError, match="No space left") as caught:
        rcpca.save(rcpca.fit("super ~ . | m=4", wine), path)
    assert isinstance(caught.value, OSError)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [earlier]


@pytest.mark.parametrize(
    ("call", "says"),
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
def test_bad_arguments(call, says, wine, tmp_path):
    with pytest.raises(rcpca.RcpcaError, match=says):
        call(rcpca.fit("super ~ .", wine), tmp_path)


@pytest.mark.parametrize("shape", [(500, (20, 20)), (200, (300, 5))])
def test_no_row_is_stored_unless_it_is_asked_for(shape, tmp_path):
    result = rcpca.fit("super ~ . | ncomp=2", simulate(*shape))

    def widest_with_a_row_each(data):
        with zipfile.ZipFile(rcpca.save(result, tmp_path / "fit", data)) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = [np.load(io.BytesIO(archive.read(name))) for name in names]
        return max(array.size // shape[0] for array in arrays if shape[0] in array.shape)

    assert widest_with_a_row_each(False) == 3 * 2  # the scores
    assert widest_with_a_row_each(True) == sum(shape[1])


NEEDS_DATA = {
    "bootstrap": lambda r: rcpca.bootstrap(r, 5).loadings,
    "permutation_test": lambda r: rcpca.permutation_test(r, 5).variables,
    "certify": lambda r: rcpca.certify(r).convergence,
    "diagnose": lambda r: rcpca.diagnose(r).spe,
}


@pytest.mark.parametrize("function", NEEDS_DATA)
@pytest.mark.parametrize("name", ["imputed-with-data", "sparse-with-data"])
def test_what_needs_the_data_has_it_or_names_the_remedy(function, name, reloaded):
    result = rcpca.fit(FITS[name][0], FITS[name][1]())
    assert_frame_equal(NEEDS_DATA[function](reloaded(result, True)), NEEDS_DATA[function](result))
    with pytest.raises(rcpca.DataError, match=f"{function} needs the data.*data=True"):
        NEEDS_DATA[function](reloaded(result))


@pytest.mark.slow
def test_reports_and_plots_need_no_data(reloaded, wine, tmp_path):
    result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    loaded, by = reloaded(result), wine.metadata["Label"]
    pages = [rcpca.export(r, tmp_path / "a.html", by=by).read_bytes() for r in (result, loaded)]
    assert pages[0] == pages[1]
    books = [
        [
            list(sheet.values)
            for sheet in openpyxl.load_workbook(rcpca.export(r, tmp_path / "a.xlsx"))
        ]
        for r in (result, loaded)
    ]
    assert books[0] == books[1]
    assert str(rcpca.compare([loaded, loaded])) == str(rcpca.compare([result, result]))


def test_dask_memmap_and_large_sparse_input(reloaded, tmp_path):
    blocks = [x.to_numpy() for x in simulate(60).values()]
    expected = rcpca.fit("super ~ .", blocks)
    lazy = rcpca.fit("super ~ .", list(map(da.from_array, blocks)))
    assert_same_scores(reloaded(lazy), expected)
    with pytest.raises(rcpca.DataError, match="data=True is not supported on Dask"):
        reloaded(lazy, True)

    file = np.memmap(tmp_path / "x", np.float64, "w+", shape=blocks[0].shape)
    file[:] = blocks[0]
    mapped = rcpca.fit("super ~ .", [file, *blocks[1:]])
    with_data = reloaded(mapped, True)
    file[0] = 9
    assert_same_scores(rcpca.certify(with_data), expected)
    assert_same_scores(reloaded(mapped), expected)
    with pytest.raises(rcpca.DataError, match="changed since the fit"):
        reloaded(mapped, True)

    large = scipy.sparse.random(6000, 4000, 0.001, "csr", random_state=np.random.default_rng(0))
    loaded = reloaded(rcpca.fit("super ~ .", [large]), True)
    assert (tmp_path / "fit.rcpca").stat().st_size < 10**6
    with pytest.raises(rcpca.DataError, match="rv is not supported on sparse"):
        _ = loaded.rv
