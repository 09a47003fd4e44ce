"""Fits and resampling on Dask worker processes. The tests are together to share one cluster."""

import dask.array as da
import joblib
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import rcpca
from tests.data.test_backends import SHAPES, SPEC, assert_same_fit
from tests.data.test_backends_dask import BLOCKS, FLAT, make_merged_frame
from tests.helpers import assert_same_scores, refusal, simulate
from tests.inference.test_parallel import FUNCTIONS


@pytest.fixture(scope="module")
def client():
    """A client of two worker processes on the loopback address."""
    # Even with dashboard_address=None, Dask takes port 8787, which two runs cannot share.
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as workers,
        Client(workers) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def assert_workers_are_used(client):
    def count_finished_tasks():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = count_finished_tasks()
    yield
    assert count_finished_tasks() > before


def test_arrays():
    for n, sizes in SHAPES.values():
        data = simulate(n, sizes)
        lazy = {b: da.from_array(x.to_numpy(), chunks=(n // 2, 30)) for b, x in data.items()}
        assert_same_fit(rcpca.fit(SPEC, lazy), rcpca.fit(SPEC, data))


def test_a_merge_between_workers():
    data = simulate(200, (3, 3))
    frame = make_merged_frame(data)
    assert_same_scores(rcpca.fit(FLAT, frame).weights, rcpca.fit(BLOCKS, data).weights)
    assert "persist()" in refusal({name: frame[list(x)] for name, x in data.items()}, BLOCKS)


def test_on_joblibs_dask_backend():
    data = [x.to_numpy(copy=True) for x in simulate(40, (300, 4, 3)).values()]
    for function in FUNCTIONS.values():
        with joblib.parallel_config(backend="dask"):
            remote = function(data)
        assert_frame_equal(remote, function(data))
