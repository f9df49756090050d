"""Saves a map where the user keeps one, and loses nothing that was there."""

import math
from collections.abc import Sequence
from pathlib import Path

from ..ids import list_ids, match_ids
from ..types import Landmark
from .files import InputError, PathLike, keep_old
from .maps import MAP_FILE, format_map, map_file, origin_of, read_map, write_map

_WORSE = 1.05  # a standard deviation that grows by less is the same
_MOVED = 3.0  # standard deviations, beyond which the anchor or the map's frame is another
_MILLIMETRE = 1e-3


class MapRefused(InputError):
    """The file is better than the map that would replace it."""


def save_map(path: PathLike, landmarks: Sequence[Landmark], converged: bool) -> str:
    """Write the map to `map_file(path)`. If the old file had to be kept, say where and why."""
    note = prepare_to_replace(map_file(path), landmarks, converged)
    write_map(path, landmarks)
    return note


def prepare_to_replace(file: Path, landmarks: Sequence[Landmark], converged: bool) -> str:
    """Keep a copy of the file if it holds anything that `landmarks` do not, and say so.

    Raises if it is no map, or if a map that has not converged would unsettle its anchors.
    """
    if not file.exists():
        return ""
    try:
        saved = read_map(file)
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
    elif worse := [name for name in settled if _loses(old[name], new[name])]:
        why = f"places {list_ids(worse)} better, or elsewhere"
    elif origin_of(saved) not in (None, origin_of(landmarks)):
        why = "has another origin on the earth"
    elif file.read_bytes() != format_map(saved).encode():
        why = "was made or changed by other means"
    else:
        return ""
    return f"the old map {why}, and is kept as {keep_old(file)}"


def _loses(old: Landmark, new: Landmark) -> bool:
    before, after = _sigma(old), _sigma(new)
    return (after > _WORSE * before + _MILLIMETRE
            or math.dist(old.position, new.position) > _MOVED * before + _MILLIMETRE
            or (old.joint is not None and new.joint is None))


def _sigma(mark: Landmark) -> float:
    return 0.0 if mark.covariance is None else math.sqrt(max(mark.covariance.trace(), 0))
