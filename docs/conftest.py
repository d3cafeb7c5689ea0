"""Let the manual's examples draw figures and save files without leaving any behind."""

import matplotlib
import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def tidy_page(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")
