import gc
import os

import matplotlib
import pytest
import threadpoolctl
from hypothesis import settings
from sklearn.linear_model import LinearRegression

from examples.flights import load_flights
from skboot import BootstrapSE
from tests.black_boxes import Meter
from tests.quick_fits import quick_fit

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.timeout(0))


def pytest_collection_finish():
    """Spare the garbage collector the million objects of the imported libraries."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def share_the_cores():
    """BLAS threads of parallel test workers spin against each other."""
    with threadpoolctl.threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture(scope="session")
def flights():
    return load_flights()


@pytest.fixture
def quick_refits(monkeypatch):
    """Unlike a light black box, this leaves skboot on the route that it takes for the class."""
    monkeypatch.setattr(LinearRegression, "fit", quick_fit)


@pytest.fixture
def meter(monkeypatch):
    monkeypatch.setattr(BootstrapSE, "_clock", staticmethod(lambda: Meter.now))
