import gc
import os
import socket
from pathlib import Path

import pytest
import servers
from hypothesis import HealthCheck, settings

# No test may look for cloud credentials, or reach anything but loopback.
for name in list(os.environ):
    if name.startswith("AWS_") or name.lower().endswith("_proxy"):
        del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    AWS_CONFIG_FILE=os.devnull,
    BOTO_CONFIG=os.devnull,
    NO_GCE_CHECK="true",
    MPLBACKEND="Agg",
    OPENBLAS_NUM_THREADS="1",  # its idle threads spin, and take a core from the other tests
)

common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=40, derandomize=True, **common)
settings.register_profile("thorough", max_examples=1500, **common)
settings.load_profile("quick")


def pytest_collection_finish():
    """Spare the collector from walking all the imported libraries again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    connect = socket.socket.connect

    def guarded(self, address):
        assert isinstance(address, str | bytes) or address[0] in ("127.0.0.1", "::1", "localhost"), address
        return connect(self, address)

    monkeypatch.setattr(socket.socket, "connect", guarded)


@pytest.fixture(scope="session")
def real():
    """The folder of public sample files."""
    folder = Path(os.environ.get("CRAB_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not (folder / "crab").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "no sample files; set CRAB_TEST_DATA to their folder"
        )
    return folder


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    from crab_xarray.cli.synthetic import write_deposit

    write_deposit(folder := tmp_path_factory.mktemp("demo"))
    return folder


@pytest.fixture(scope="session")
def client():
    from distributed import Client

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(set_as_default=False, **options) as client:
        yield client


@pytest.fixture(scope="session")
def s3_server():
    with servers.S3() as server:
        yield server


@pytest.fixture
def s3(s3_server):
    return s3_server.new_bucket()


@pytest.fixture
def web(tmp_path):
    with servers.Web(tmp_path) as server:
        yield server


@pytest.fixture
def reads():
    """The ranges that are read through ``counted://`` URLs."""
    servers.Counted.log.clear()
    return servers.Counted.log
