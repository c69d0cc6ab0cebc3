"""Locks on a file system with flock, and on one that lacks it."""

import errno
import fcntl
import multiprocessing
import socket
import time

import pytest

from bistable_dl._cache import locks
from bistable_dl._cache.locks import Lock, locked


@pytest.fixture(params=[None, errno.ENOSYS, errno.ENOLCK], ids=["flock", "lustre", "nfs"])
def has_flock(request, monkeypatch):
    def refuse(*arguments):
        raise OSError(request.param, "no locks here")

    if request.param:
        monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)
    return not request.param


def hold(path, holding):
    socket.gethostname = lambda: "another-node"  # so that nobody can tell that we have died
    with locked(path):
        holding.set()
        time.sleep(600)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_lock_is_kept_while_its_holder_lives_and_no_longer(tmp_path, has_flock):
    fork = multiprocessing.get_context("fork")
    holder = fork.Process(target=hold, args=(tmp_path / "lock", holding := fork.Event()))
    holder.start()
    lock = Lock(tmp_path / "lock")
    try:
        assert holding.wait(60)
        for _ in range(3):
            assert not lock.acquire(wait=False)
            time.sleep(0 if has_flock else 0.6)
    finally:
        holder.kill()
        holder.join()
    for _ in range(600):
        if lock.acquire(wait=False):
            break
        time.sleep(0.1)
    with locked(tmp_path / "lock", wait=False) as had:
        assert not had and lock.is_lease != has_flock
    lock.release()
    with locked(tmp_path / "lock", wait=False) as had:
        assert had
