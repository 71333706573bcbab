"""A lock that allows only one process to write to a run folder."""

import errno
from pathlib import Path

import filelock

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_LEASE_SECONDS = 20.0


def locked(folder: Path) -> filelock.BaseFileLock:
    """Acquire and return the folder's lock, which is freed however its process dies."""
    lock: filelock.BaseFileLock = filelock.FileLock(folder / ".lock", fallback_to_soft=False)
    try:
        try:
            lock.acquire(blocking=False)
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            # Without flock, use a lease that its holder keeps renewing. Only waiting shows whether
            # a holder on another machine is still alive.
            lock = filelock.SoftFileLease(folder / ".lease", lease_duration=_LEASE_SECONDS)
            lock.acquire(timeout=1.25 * _LEASE_SECONDS)
    except filelock.Timeout:
        raise BlockingIOError(
            f"Another process is writing to {folder}, and holds {lock.lock_file}; wait for it, or "
            "choose another folder."
        ) from None
    return lock
