import contextlib
import warnings

import joblib
import pytest
from matplotlib import pyplot

import wsurv

TOLERATED = pytest.StashKey[list]()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Let a test and its fixtures give the warnings that its `tolerates` marks name, and no others.

    Pytest restores the filters and `showwarning` after each test.
    """
    item.stash[TOLERATED] = tolerated = []
    codes = {code for mark in item.iter_markers("tolerates") for code in mark.args}
    if not codes:
        return

    def show(message, *_):
        if getattr(message, "code", None) not in codes:
            message.add_note(f"Its code is {getattr(message, 'code', None)!r}.")
            raise message
        tolerated.append(message)

    warnings.showwarning = show
    # The filters that ignore a warning stay ahead of this one.
    ignoring = [x for x in warnings.filters if x[0] == "ignore"]
    warnings.simplefilter("always", wsurv.WsurvWarning)
    warnings.filters[:0] = ignoring


@pytest.fixture(autouse=True)
def no_open_figures():
    """Keep one test's figures from the next, whatever their order."""
    pyplot.close("all")


@pytest.fixture
def dask_cluster():
    """Give a context in which joblib runs on a two-worker Dask cluster on loopback."""
    distributed = pytest.importorskip("distributed")

    @contextlib.contextmanager
    def running():
        with (
            distributed.LocalCluster(
                n_workers=2,
                threads_per_worker=2,
                host="127.0.0.1",
                dashboard_address=None,
                # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            ) as cluster,
            distributed.Client(cluster) as client,
            joblib.parallel_config("dask"),
        ):
            yield
            executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
            assert sum(executed.values()) > 0

    return running


@pytest.fixture
def warned(request):
    """The warnings that the test has given so far, all with codes that it tolerates."""
    return request.node.stash[TOLERATED]
