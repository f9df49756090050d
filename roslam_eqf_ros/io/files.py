"""Opening text as people save it, and replacing files without losing one or leaving half of one."""

import filecmp
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TextIO

PathLike = str | os.PathLike[str]
UNDECODABLE = "\ufffd"  # what `open_text` gives for bytes of an unmarked code page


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


def temporary_beside(path: Path) -> Path:
    """An unused name from which a rename to `path` is atomic."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")


def keep_old(path: Path) -> Path:
    """Keep what is at `path` under a numbered name beside it, which is returned.

    Call it before replacing anything that this package did not write, or that has been changed
    since. A file stays in place too; a folder is moved.
    """
    for number in count(1):
        kept = path.with_name(f"{path.stem}.old{number}{path.suffix}")
        if not os.path.lexists(kept):
            break
        if filecmp.cmp(path, kept, shallow=False):
            return kept
    if path.is_dir():
        return path.rename(kept)
    with path.open("rb") as source, kept.open("xb") as copy:
        shutil.copyfileobj(source, copy)
        copy.flush()
        os.fsync(copy.fileno())
    return kept


@contextmanager
def write_atomically(path: PathLike) -> Iterator[TextIO]:
    """Yield a text file that replaces `path` only if the block succeeds."""
    temporary = temporary_beside(Path(path))
    try:
        with temporary.open("w", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())  # vehicles lose power
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
