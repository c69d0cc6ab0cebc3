import os
import signal
import sys

import psutil
import pytest

from bistable_dl.evaluation.workers import WorkerDiedError, Workers

linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the fork server")


@pytest.fixture
def library(tmp_path, monkeypatch):
    """Write a module that notes each import, and return work that imports it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5")

    def write(body=""):
        note = f"open({str(tmp_path / 'imports')!r}, 'a').write('.')\n"
        (tmp_path / "slow_library.py").write_text(note + body)
        return lambda _: __import__("slow_library") and os.environ["CUDA_VISIBLE_DEVICES"]

    return write


@linux
def test_workers_share_one_import_and_still_get_a_gpu_each(library, tmp_path):
    work = library()
    with Workers(2) as workers:
        workers.preload(["slow_library", "absent_library"])
        assert dict(workers.map(work, [0, 1])) == {0: "4", 1: "5"}
    assert (tmp_path / "imports").read_text() == "."


@linux
def test_a_server_that_has_started_cuda_is_not_forked(library, tmp_path):
    work = library(
        "import sys, types\n"
        "cuda = types.SimpleNamespace(is_initialized=lambda: True)\n"
        "sys.modules['torch'] = types.SimpleNamespace(cuda=cuda)\n"
    )
    with Workers(2) as workers:
        workers.preload(["slow_library"])
        assert dict(workers.map(work, [0, 1])) == {0: "4", 1: "5"}
    assert (tmp_path / "imports").read_text() == "..."


@pytest.mark.parametrize("modules", [[], ["json"]])
def test_a_death_costs_one_task_and_an_error_reaches_the_caller(modules):
    def work(item):
        if item == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return 12 // item, os.getpid()

    with Workers(2) as workers:
        workers.preload(modules)
        results = dict(workers.map(work, [1, 2, 3, 4]))
        died = results.pop(1)
        assert isinstance(died, WorkerDiedError) and "memory" in str(died)
        assert {item: result[0] for item, result in results.items()} == {2: 6, 3: 4, 4: 3}
        with pytest.raises(ZeroDivisionError):
            list(workers.map(work, [0]))
        processes = [psutil.Process(pid) for _, pid in results.values()]
    for process in psutil.wait_procs(processes, timeout=1)[1]:
        assert process.status() == psutil.STATUS_ZOMBIE
