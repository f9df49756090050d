"""Opening text as people save it, and replacing files without ever leaving half of one."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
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
        return path.open(encoding=_encoding(start), errors="replace")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _encoding(start: bytes) -> str:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    zeros = [byte == 0 for byte in start]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    if zeros == [True, False, True, False]:
        return "utf-16-be"
    return "utf-8-sig"


def temporary_beside(path: Path) -> Path:
    """An unused name from which a rename to `path` is atomic."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")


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
