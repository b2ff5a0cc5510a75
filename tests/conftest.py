import os
from pathlib import Path

import pytest
from hypothesis import settings

import diffoid

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def fishbone():
    return diffoid.Feeder.fishbone()


@pytest.fixture(scope="module")
def outside_data():
    folder = os.environ.get("DIFFOID_TEST_DATA")
    if not folder:
        pytest.skip("DIFFOID_TEST_DATA does not name the folder of outside data")
    return Path(folder)
