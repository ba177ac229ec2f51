import matplotlib
import pytest
from hypothesis import settings

from examples.flights import load_flights

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def flights():
    return load_flights()
