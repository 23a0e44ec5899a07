import pytest

from tests.timing_files import Pair


@pytest.fixture
def pair(tmp_path):
    return Pair(tmp_path)
