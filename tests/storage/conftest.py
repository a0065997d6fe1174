import pytest
import servers


@pytest.fixture
def ftp(tmp_path):
    with servers.Ftp(tmp_path) as server:
        yield server
