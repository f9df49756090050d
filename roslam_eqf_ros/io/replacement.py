"""Replaces several files of a folder together, or none of them.

The folder may hold other files, or be someone's working directory, so it cannot be swapped whole.
The new files are gathered in a hidden folder inside it. Once all are on the disk, a plan is written
beside them, and from then on only renames are left. Whoever finds a plan carries it out.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from .files import flush_to_disk, naming_full_disk, next_old_name, sole_writer, write_atomically

ANY = "any"  # in place of a fingerprint: the file may go, whatever it holds
_WORK = ".unfinished_result"
_NEW, _PLAN = f"{_WORK}/new", f"{_WORK}/plan.json"


@contextmanager
def gathering(folder: Path, notes: list[str]) -> Iterator[Path]:
    """Yield an empty folder for the new files, which is discarded unless `commit` is called.

    Raises BlockingIOError if another process is at it. `notes` gains a line for each file kept.
    """
    with naming_full_disk(folder), sole_writer(folder / _WORK):
        notes += _conclude(folder)
        try:
            (folder / _NEW).mkdir(parents=True)
            yield folder / _NEW
        finally:
            notes += _conclude(folder)


def commit(folder: Path, new: Sequence[str], old: Mapping[str, str]) -> list[str]:
    """Put the gathered files `new` in place of the `old` ones, and say which were kept.

    An old file that no longer has its fingerprint is kept under another name. The last of `new`
    marks the set as whole: it is absent from the first change to the last.
    """
    for file in filter(Path.is_file, (folder / _NEW).rglob("*")):
        flush_to_disk(file)
    with write_atomically(folder / _PLAN) as plan:
        json.dump({"new": new, "old": old}, plan)
    return _conclude(folder)


def recover(folder: Path) -> list[str]:
    """Finish the replacement that a killed process has left, if there is one."""
    if (folder / _PLAN).exists():
        with suppress(BlockingIOError), sole_writer(folder / _WORK):
            return _conclude(folder)
    return []


def fingerprint(path: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        digest.update(os.fsencode(file.name))
        if file.is_file():
            with file.open("rb") as content:
                while block := content.read(1 << 20):
                    digest.update(block)
    return digest.hexdigest()[:16]


def _conclude(folder: Path) -> list[str]:
    """Carry out the plan if there is one, and clear up. It may be cut off and called again."""
    notes = []
    if (folder / _PLAN).exists():
        notes = list(_carry_out(folder, **json.loads((folder / _PLAN).read_bytes())))
        (folder / _PLAN).unlink()
    if (folder / _WORK).exists():
        shutil.rmtree(folder / _WORK)
    return notes


def _carry_out(folder: Path, new: list[str], old: dict[str, str]) -> Iterator[str]:
    waiting = [name for name in new if (folder / _NEW / name).exists()]
    if not waiting:
        return
    names = [*(name for name in old if name not in new), *waiting]
    # Reading a bag takes seconds, which must not fall between the first change and the last.
    edited = {name for name in names if (folder / name).exists() and old.get(name) != ANY
              and old.get(name) != fingerprint(folder / name)}
    (folder / new[-1]).unlink(missing_ok=True)
    for name in names:
        path = folder / name
        if name in edited and path.exists():
            yield f"{path} may hold work of yours; it is kept as {path.rename(next_old_name(path))}"
        elif path.is_dir() or (path.exists() and name not in new):
            shutil.move(path, folder / _WORK / path.name)  # at once, unlike deleting a bag
        if name in new:
            path.parent.mkdir(exist_ok=True)
            shutil.move(folder / _NEW / name, path)
