import gc
import os

import pytest

from benchmarks.cli import main

os.environ.setdefault("OMP_NUM_THREADS", "1")
gc.set_threshold(100_000)  # with PyTorch and Numba loaded, each full collection takes half a second


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `arm-bench` in an empty folder. Returns the exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ARM_BENCH_TRACEBACK", raising=False)

    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def blank_charts(monkeypatch, request):
    """Drawing takes most of a run's time, so only tests marked `draws` get their charts."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("benchmarks.common.pages.charts.Chart.image", lambda *_: b"")
