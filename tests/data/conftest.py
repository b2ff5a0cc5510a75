import pytest

import diffoid
from tests.data.series import feeder_named


@pytest.fixture(scope="module")
def feeder():
    return feeder_named()


@pytest.fixture
def read(feeder, tmp_path):
    """Save a frame, text or bytes, and read the file as a history."""

    def save_and_read(content, *, feeder=feeder, **settings):
        if not isinstance(content, str | bytes):
            content = content.to_csv(index=False)
        path = tmp_path / "series.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return diffoid.read_history(path, feeder, **settings)

    return save_and_read
