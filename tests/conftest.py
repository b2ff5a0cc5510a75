import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

import diffoid

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # The libraries' million objects would be walked again in every full collection.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)


@pytest.fixture(scope="module")
def fishbone():
    return diffoid.Feeder.fishbone()


@pytest.fixture(scope="module")
def outside_data():
    folder = os.environ.get("DIFFOID_TEST_DATA")
    if not folder:
        pytest.skip("DIFFOID_TEST_DATA does not name the folder of outside data")
    return Path(folder)
