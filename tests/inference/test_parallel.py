"""What every resampling function guarantees about seeds, workers and its input."""

import io

import dask
import dask.array as da
import joblib
import numpy as np
import pytest
import scipy.sparse
from pandas.testing import assert_frame_equal
from threadpoolctl import ThreadpoolController

import rcpca
from rcpca.inference.parallel import limit_blas_threads
from tests.helpers import simulate

SPEC = "super ~ . | m=4, ncomp=2, scale=true"


FUNCTIONS = {
    "bootstrap": lambda data, **k: rcpca.bootstrap(rcpca.fit(SPEC, data), 30, **k).weights,
    "permutation_test": lambda data, **k: (
        rcpca.permutation_test(rcpca.fit(SPEC, data), 30, **k).null
    ),
    "tune": lambda data, **k: rcpca.tune(SPEC, data, tau=[0.5, 1], **k).table,
    "diagnose": lambda data, **k: rcpca.diagnose(rcpca.fit(SPEC, data), data, **k).limits,
}


every_function = pytest.mark.parametrize("name", FUNCTIONS)


@pytest.fixture
def data():
    return [x.to_numpy(copy=True) for x in simulate(40, (300, 4, 3)).values()]


@every_function
def test_the_numbers_depend_on_the_seed_alone(name, data):
    function = FUNCTIONS[name]
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    serial = function(data, seed=1)
    assert_frame_equal(function(data, seed=1, n_jobs=2), serial, check_exact=True)
    assert not function(data, seed=2).equals(serial)
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@every_function
def test_sparse_input_is_resampled_and_dask_input_is_refused_by_name(name, data):
    sparse = [scipy.sparse.csr_array(x) for x in data]
    assert_frame_equal(FUNCTIONS[name](sparse), FUNCTIONS[name](data), rtol=1e-3, atol=1e-5)
    with pytest.raises(rcpca.DataError, match=f"{name} is not supported on Dask input"):
        FUNCTIONS[name]([da.from_array(x) for x in data])


@pytest.mark.parametrize(
    "reread",
    [
        lambda result: rcpca.bootstrap(result, 5),
        lambda result: rcpca.permutation_test(result, 5),
        rcpca.diagnose,
        rcpca.certify,
        lambda result: rcpca.plot.scores(result, partial=True),
    ],
)
@pytest.mark.parametrize("change", ["a cell", "two rows swapped"])
def test_a_memmap_that_changed_since_the_fit_is_noticed(data, tmp_path, reread, change):
    file = np.memmap(tmp_path / "x", np.float64, "w+", shape=data[1].shape)
    file[:] = data[1]
    reread(rcpca.fit(SPEC, [data[0], file]))
    result = rcpca.fit(SPEC, [data[0], file])
    if change == "a cell":
        file[7, 2] += 1e-3
    else:
        file[[3, 4]] = file[[4, 3]]
    with pytest.raises(rcpca.DataError, match="block 'X2' has changed since the fit"):
        reread(result)


def test_a_changed_source_of_a_dask_array_is_noticed(data, tmp_path):
    np.save(tmp_path / "x.npy", data[1])
    lazy = da.from_delayed(dask.delayed(np.load)(tmp_path / "x.npy"), data[1].shape, float)
    result = rcpca.fit(SPEC, [lazy, data[2]])
    rcpca.certify(result)
    np.save(tmp_path / "x.npy", data[1][::-1])
    with pytest.raises(rcpca.DataError, match="block 'X1' has changed since the fit"):
        rcpca.certify(result)


def test_overlapping_limits_restore_the_blas_threads():
    blas = ThreadpoolController().select(user_api="blas")

    def get_thread_counts():
        return {library["num_threads"] for library in blas.info()}

    with blas.limit(limits=2):
        before = get_thread_counts()
        first = limit_blas_threads()
        second = limit_blas_threads()
        assert get_thread_counts() <= {1}
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert get_thread_counts() == before


def test_there_are_never_more_workers_than_jobs(monkeypatch):
    n_workers = []
    parallel = joblib.Parallel
    monkeypatch.setattr(joblib, "Parallel", lambda n, **_: n_workers.append(n) or parallel(1))
    rcpca.tune(SPEC, simulate(), tau=[0.5, 1], cv=3, n_jobs=10**6)
    assert n_workers == [3]


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_shown_on_a_terminal_alone(wine, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr("rcpca.inference.parallel._PROGRESS_DELAY", 0)
    rcpca.bootstrap(rcpca.fit("super ~ .", wine), 5)
    assert ("bootstrap" in screen.getvalue()) == terminal
