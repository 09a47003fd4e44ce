import matplotlib.pyplot
import pytest
from hypothesis import HealthCheck, settings

import rcpca

matplotlib.use("agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--update-manual", action="store_true", help="rewrite the manual's outputs and figures"
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all")


@pytest.fixture
def cluster():
    """A client of two Dask worker processes on the loopback address."""
    from distributed import Client, LocalCluster

    # Even with dashboard_address=None, Dask takes port 8787, which two tests cannot share.
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as workers,
        Client(workers) as client,
    ):
        yield client


@pytest.fixture
def wine():
    return rcpca.datasets.load("wine")


@pytest.fixture
def nutrimouse():
    return rcpca.datasets.load("nutrimouse")


@pytest.fixture
def chickenk():
    return rcpca.datasets.load("chickenk")
