"""Saves a map where the user keeps one, and loses nothing that was there."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..ids import list_ids, match_ids
from ..types import MAX_ANCHORS, Array, Landmark
from .files import InputError, PathLike, follow_links, keep_old, old_copies
from .maps import MAP_FILE, format_map, map_file, origin_of, read_map, write_map

LATEST_COPIES = 9  # of old maps; these stay, and so does the first
_WORSE = 1.05  # a standard deviation that grows by less is the same
_MOVED = 3.0  # standard deviations, beyond which the anchor or the map's frame is another
_MILLIMETRE, _UNKNOWN = 1e-3, 1e3  # m


class MapRefused(InputError):
    """The file is better than the map that would replace it."""


def save_map(path: PathLike, landmarks: Sequence[Landmark], converged: bool,
             ours: bool | None = None) -> str:
    """Write the map to `map_file(path)`. If the old file had to be kept, say where and why."""
    note = prepare_to_replace(map_file(path), landmarks, converged, ours)
    write_map(path, landmarks)
    return note


def prepare_to_replace(file: Path, landmarks: Sequence[Landmark], converged: bool,
                       ours: bool | None = None) -> str:
    """Keep a copy of the file if it holds anything that `landmarks` do not, and say so.

    One who saves again and again says whether the file is `ours`, from the save before. Then a
    revision needs no copy, which would fill the disk; and any other file always does, as it could
    be worn down in steps too small to notice.

    Raises if it is no map, or if a map that has not converged would unsettle its anchors.
    """
    if not follow_links(file).exists():
        return ""
    try:
        saved = read_map(file, MAX_ANCHORS)
    except InputError as error:
        if file.name != MAP_FILE:
            raise InputError(f"{file} is not a map, so it is not replaced ({error})") from None
        return f"the old map could not be read, and is kept as {keep_old(file)}"
    old = {mark.anchor: mark for mark in saved}
    ids = match_ids(old, (mark.anchor for mark in landmarks))
    new = {ids[mark.anchor]: mark for mark in landmarks if mark.anchor in ids}
    settled = [name for name, mark in old.items() if mark.mapped]
    lost = [name for name in settled if name not in new or not new[name].mapped]
    if lost and not converged:
        raise MapRefused(f"map not saved: {file} has settled anchors that this map does not have "
                         f"yet ({list_ids(lost)})")
    if lost := lost or [name for name in old if name not in new]:
        why = f"has anchors that this one lacks ({list_ids(lost)})"
    elif len(worse := [name for name in settled if _loses(old[name], new[name], ours)]) > (
            len(settled) / 2 if ours else 0):
        why = f"has other or surer positions for some anchors ({list_ids(worse)})"
    elif origin_of(saved) not in (None, origin_of(landmarks)):
        why = "has another origin on the earth"
    elif not _is_as_saved(file, saved):
        why = "was made or changed by other means"
    elif ours is False:
        why = "is from another run"
    else:
        return ""
    kept = keep_old(file)
    _thin_copies(follow_links(file), kept)
    return f"the old map {why}, and is kept as {kept}"


def _thin_copies(file: Path, kept: Path) -> None:
    """A vehicle that starts every day would fill its disk with copies. Remove those between the
    first and the latest, unless they were made by other means or hold an anchor that those lack."""
    copies = list(old_copies(file).values())
    between = [copy for copy in copies[1:-LATEST_COPIES] if copy != kept]
    if not between:
        return
    covered = {anchor for copy in copies[-LATEST_COPIES:] for anchor in _settled(copy) or ()}
    for copy in between:
        if (anchors := _settled(copy)) is not None and anchors <= covered:
            copy.unlink()


def _settled(file: Path) -> set[str] | None:
    """The settled anchors of a map that is as this package saved it; None for any other file."""
    try:
        saved = read_map(file, MAX_ANCHORS)
    except InputError:
        return None
    return {mark.anchor for mark in saved if mark.mapped} if _is_as_saved(file, saved) else None


def _is_as_saved(file: Path, saved: Sequence[Landmark]) -> bool:
    return file.read_bytes() == format_map(saved).encode()


def _loses(old: Landmark, new: Landmark, ours: bool | None) -> bool:
    before, after = _sigmas(old), _sigmas(new)
    if math.dist(old.position, new.position) > _MOVED * math.hypot(*before[:3]) + _MILLIMETRE:
        return True
    return not ours and (bool((after > _WORSE * before + _MILLIMETRE).any())
                         or (old.joint is not None and new.joint is None))


def _sigmas(mark: Landmark) -> Array:
    """Of x, y, z and the range offset."""
    variances = np.zeros(3) if mark.covariance is None else mark.covariance.diagonal().clip(0)
    offset = _UNKNOWN if mark.offset_sigma is None else mark.offset_sigma
    return np.append(np.sqrt(variances), offset)
