import gc
import os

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


def pytest_configure(config):
    if getattr(config.option, "numprocesses", None):
        # The workers inherit these. Each has one core, on which more threads would only wait.
        for library in ("OMP", "OPENBLAS", "MKL"):
            os.environ[f"{library}_NUM_THREADS"] = "1"


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all the libraries that are loaded


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all")


@pytest.fixture
def wine():
    return rcpca.datasets.load("wine")


@pytest.fixture
def nutrimouse():
    return rcpca.datasets.load("nutrimouse")


@pytest.fixture
def chickenk():
    return rcpca.datasets.load("chickenk")
