import dask
import pytest
from distributed import Client, LocalCluster

# An idle cluster otherwise takes a share of the cores to watch itself.
QUIET = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "10s",
}


@pytest.fixture(scope="package")
def shared_cluster():
    """Each worker process takes seconds to start and to import skboot."""
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        dask.config.set(QUIET),
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as started,
    ):
        yield started


@pytest.fixture
def cluster(shared_cluster):
    """Two worker processes, also after a test that has killed one."""
    with Client(shared_cluster) as client:
        client.wait_for_workers(2, timeout=60)
    return shared_cluster


@pytest.fixture
def streams(monkeypatch):
    """Make small tables stream, in several partitions and with a sketch of only some rows."""
    monkeypatch.setattr("skboot._problem.on_disk.gathering.MOST_ROWS_READ_WHOLE", 0)
    monkeypatch.setattr("skboot._problem.on_disk.scan.SKETCH_ROWS", 500)
    monkeypatch.setattr("skboot._data.polars_source._POLARS_PARTITION_CELLS", 2500)
