"""Opening text as people save it, and replacing files without losing one or leaving half of one."""

import errno
import fcntl
import filecmp
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

PathLike = str | os.PathLike[str]
UNDECODABLE = "\ufffd"  # what `open_text` gives for bytes of an unmarked code page
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class InputError(ValueError):
    """A file that cannot be used. The message names it, the place and the cause."""


def open_text(path: Path) -> TextIO:
    """Open UTF-8, UTF-16 or UTF-32 text. Other bytes are harmless unless a value holds them."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
        return path.open(encoding=json.detect_encoding(start), errors="replace")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def find_file(folder: Path, name: str) -> Path | None:
    """The file of that name in any case, as Windows would find it."""
    if (folder / name).is_file():
        return folder / name
    return next((file for file in sorted(folder.glob("*")) if file.name.lower() == name), None)


def follow_links(path: PathLike) -> Path:
    """The file that writing to `path` changes."""
    path = Path(path)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file, so it is not replaced")
    return Path(os.path.realpath(path)) if path.is_symlink() else path


def old_copies(path: Path) -> dict[int, Path]:
    """The copies that were kept of `path`, by number, the oldest first."""
    pattern = re.compile(rf"{re.escape(path.stem)}\.old([0-9]+){re.escape(path.suffix)}")
    return dict(sorted((int(match[1]), file) for file in path.parent.iterdir()
                       if (match := pattern.fullmatch(file.name))))


def next_old_name(path: Path) -> Path:
    return path.with_name(f"{path.stem}.old{max(old_copies(path), default=0) + 1}{path.suffix}")


def keep_old(path: Path) -> Path:
    """Copy the file to a numbered name beside it, unless it has such a copy. Returns the copy.

    Call it before replacing a file that this package did not write, or that has been changed since.
    """
    path = follow_links(path)
    for kept in old_copies(path).values():
        if filecmp.cmp(path, kept, shallow=False):
            return kept
    kept = next_old_name(path)
    with _replacing(kept) as temporary:
        shutil.copyfile(path, temporary)
    return kept


@contextmanager
def write_atomically(path: PathLike) -> Iterator[TextIO]:
    """Yield a text file that replaces `path`, or its link's target, only if the block succeeds."""
    with (_replacing(follow_links(path)) as temporary,
          temporary.open("w", encoding="utf-8", newline="") as file):
        yield file


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    folder = Path(os.path.realpath(path.parent))  # which may be a link to one yet to be made
    temporary = folder / f".{path.name}.{uuid.uuid4().hex[:8]}.tmp"
    with naming_full_disk(path):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            flush_to_disk(temporary)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def flush_to_disk(path: Path) -> None:
    """Vehicles lose power, and a rename can reach the disk before the content does."""
    with path.open("rb") as file:
        os.fsync(file.fileno())


@contextmanager
def naming_full_disk(path: PathLike) -> Iterator[None]:
    """The system's error names no file, or a temporary one. This makes it name `path`."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Claim `path` for the block, or raise BlockingIOError. A claim ends with its process."""
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = path.with_name(f".{path.name.lstrip('.')}.lock")
    with lock.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if isinstance(error, BlockingIOError):  # any other: the file system has no locks
                raise
        try:
            yield
        finally:
            lock.unlink(missing_ok=True)
