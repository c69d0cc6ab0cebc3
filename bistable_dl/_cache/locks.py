"""Locks between processes and machines that a killed holder cannot keep."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

LEASE_SECONDS = 30.0
# Lustre without its flock option, NFS without a lock daemon, and FUSE mounts, in that order.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Lock:
    """A ``flock``, which the system frees when its holder dies, or else a lease.

    A lease is a file that its holder keeps touching. Whoever watches it lie untouched for
    ``LEASE_SECONDS`` takes it over, so a holder that was only stalled may not be alone: a lock
    saves work, and what it guards must still be written atomically.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: BaseFileLock = FileLock(path, fallback_to_soft=False, thread_local=False)

    @property
    def is_lease(self) -> bool:
        """Whether ``acquire`` has found the file system to be without ``flock``."""
        return isinstance(self._lock, SoftFileLease)

    def acquire(self, wait: bool = True) -> bool:
        """Take the lock, and return whether that worked. It always does with ``wait``."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire(timeout=-1 if wait else 0, poll_interval=0.1)
        except Timeout:
            return False
        except OSError as error:
            if self.is_lease or error.errno not in _NO_FLOCK:
                raise
            marker = self.path.with_name(f"{self.path.name}.lease")
            self._lock = SoftFileLease(marker, lease_duration=LEASE_SECONDS, thread_local=False)
            return self.acquire(wait)
        return True

    def release(self) -> None:
        self._lock.release(force=True)


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """Hold the lock at ``path`` inside the block. Yields whether it was had."""
    lock = Lock(path)
    try:
        yield lock.acquire(wait)
    finally:
        lock.release()
