import pytest

from tests.preprocessing.situations import loaded, opened


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Reads an array from a file, given its beam. The axis is left to be found."""
    folder = tmp_path_factory.mktemp("scans")
    return lambda values, beam, **options: loaded(opened(folder, values, beam, **options))
