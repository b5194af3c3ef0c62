"""A file with one writer. The system holds the lock, and so drops it when a process is killed."""

import contextlib
import sys
from collections.abc import Iterator
from typing import BinaryIO

if sys.platform == "win32":
    import msvcrt

    def _set_lock(file: BinaryIO, held: bool) -> None:
        # A locked byte cannot be read, so this one lies beyond any content.
        file.seek(2**40)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if held else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _set_lock(file: BinaryIO, held: bool) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if held else fcntl.LOCK_UN)


@contextlib.contextmanager
def sole_writer(file: BinaryIO) -> Iterator[bool]:
    """Lock `file`, and yield False if another writer has it. Without locks, yield True."""
    is_free = True
    try:
        _set_lock(file, True)
    except OSError as error:
        is_free = not isinstance(error, BlockingIOError | PermissionError)
    try:
        yield is_free
    finally:
        # Closing would not do, if a forked child still has the file open.
        with contextlib.suppress(OSError):
            _set_lock(file, False)
