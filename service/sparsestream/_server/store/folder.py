"""The data folder as the system sees it: whether it may be written, is still there, and has room."""

import contextlib
import os
import shutil
from pathlib import Path

from sparsestream._model.limits import MIB

_ROOM_TO_OPEN = MIB // 4  # for SQLite's log and its index, which a clean stop removes


class Folder:
    """Its file `reserve` only takes up room, to be given up when the disk is full."""

    def __init__(self, path: Path) -> None:
        """Raises OSError if sessions cannot be kept there."""
        path.mkdir(0o700, parents=True, exist_ok=True)
        self.path = path = path.absolute()
        self.database, self.lock, self._log = path / "sessions.sqlite", path / "lock", path / "sessions.sqlite-wal"
        self._reserve = path / "reserve"
        self._identity: list[int] = []
        for each in path, self.database, self._log, self.lock, self._reserve:
            if each.exists() and not os.access(each, os.R_OK | os.W_OK):
                raise PermissionError(f"{'the folder' if each == path else each.name} is read-only for this user")

    def make_room_to_open(self) -> None:
        with contextlib.suppress(OSError):
            if self._free() < _ROOM_TO_OPEN:
                self.reserve(max(self._reserve.stat().st_size - _ROOM_TO_OPEN, 0))

    def note_files(self) -> None:
        """Call it once the database is open."""
        self._identity = self._inodes()

    def has_its_files(self) -> bool:
        """A file that is removed or replaced can still be written, but nobody will read it again."""
        return self._inodes() == self._identity

    def is_crowded_by_the_log(self) -> bool:
        with contextlib.suppress(OSError):
            return self._log.stat().st_size > self._free()
        return False

    def reserve(self, size: int) -> None:
        """If the disk has not that much room, it holds what it can, and raises OSError."""
        try:
            self._resize(size)
        except OSError:
            self._resize(min(self._reserve.stat().st_size + max(self._free() - _ROOM_TO_OPEN, 0), size))
            raise

    def _resize(self, size: int) -> None:
        with self._reserve.open("ab", buffering=0) as file:
            held = file.tell()
            if size <= held:
                file.truncate(size)
            elif allocate := getattr(os, "posix_fallocate", None):
                allocate(file.fileno(), held, size - held)
            else:  # a hole would take no room, nor would zeros on a disk that compresses
                for start in range(held, size, MIB):
                    file.write(os.urandom(min(MIB, size - start)))

    def _free(self) -> int:
        return shutil.disk_usage(self.path).free

    def _inodes(self) -> list[int]:
        with contextlib.suppress(OSError):
            return [each.stat().st_ino for each in (self.database, self._log)]
        return []
