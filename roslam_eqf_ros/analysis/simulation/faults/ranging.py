"""Faults of the radios."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from ....types import Array
from ..data import Simulation
from ..motion import smooth_step
from ..scenario import Fault

MOVE_TIME = 16.0  # s to the next room
_COLUMNS = ("range_stamps", "range_anchors", "range_distances", "range_tags", "range_antennas")


def _on(data: Simulation, fault: Fault) -> Array:
    return data.strength(fault, data.range_stamps)


def _on_anchor(data: Simulation, fault: Fault) -> Array:
    return _on(data, fault) * (data.range_anchors == data.anchor_of(fault))


def _longer(data: Simulation, excess: Array) -> Simulation:
    return replace(data, range_distances=data.range_distances + excess)


def _rows(data: Simulation, rows: np.ndarray) -> Simulation:
    return replace(data, **{name: getattr(data, name)[rows] for name in _COLUMNS})


def _restamped(data: Simulation, delay: Array) -> Simulation:
    stamps = data.range_stamps + np.rint(delay * 1e9).astype(np.int64)
    return _rows(replace(data, range_stamps=stamps), stamps.argsort(kind="stable"))


def answered_by(data: Simulation, rows: np.ndarray, old: str, new: str,
                place: Array) -> Simulation:
    """Those ranges to `old`, with their errors, become ranges to a new anchor."""
    was, now = (np.linalg.norm(data.range_antennas - end, axis=1)
                for end in (data.anchors[old], place))
    return replace(_longer(data, rows * (now - was)), anchors=data.anchors | {new: place},
                   range_anchors=np.where(rows, new, data.range_anchors),
                   range_offsets=data.range_offsets | {new: data.range_offsets[old]})


def blocked(data: Simulation, fault: Fault) -> Simulation:
    """One anchor reads SIZE m long."""
    return _longer(data, fault.size * _on_anchor(data, fault))


def wall(data: Simulation, fault: Fault) -> Simulation:
    """One anchor reads SIZE m long in the half of the site that is further from it."""
    middle, anchor = data.positions[:, 0].mean(), data.anchors[data.anchor_of(fault)]
    behind = (data.range_antennas[:, 0] < middle) != (anchor[0] < middle)
    return _longer(data, fault.size * _on_anchor(data, fault) * behind)


def antenna_delay(data: Simulation, fault: Fault) -> Simulation:
    """All ranges read SIZE m long."""
    return _longer(data, fault.size * _on(data, fault))


def scale(data: Simulation, fault: Fault) -> Simulation:
    """All ranges read long by the share SIZE."""
    return _longer(data, fault.size * _on(data, fault) * data.range_distances)


def latency(data: Simulation, fault: Fault) -> Simulation:
    """Ranges are stamped SIZE s late."""
    return _restamped(data, fault.size * _on(data, fault))


def smoothed(data: Simulation, fault: Fault) -> Simulation:
    """The tag gives a running mean over SIZE ranges."""
    gain, mean = 2 / (max(fault.size, 1) + 1), data.range_distances.copy()
    for name in np.unique(data.range_anchors):
        own = data.range_distances[data.range_anchors == name]
        mean[data.range_anchors == name] = own[0] + lfilter([gain], [1, gain - 1], own - own[0])
    return _longer(data, _on(data, fault) * (mean - data.range_distances))


def bursts(data: Simulation, fault: Fault) -> Simulation:
    """Ranges are stamped on arrival, in bursts SIZE s apart."""
    if fault.size <= 0:
        raise ValueError("fault bursts needs a size above 0")
    wait = (data.scenario.start - data.range_stamps) % round(fault.size * 1e9) / 1e9
    return _restamped(data, (_on(data, fault) > 0) * (wait + 0.003 * (fault.size - wait)))


def shared_id(data: Simulation, fault: Fault) -> Simulation:
    """One anchor answers with the id of the one before it."""
    names = list(data.anchors)
    other = names[names.index(data.anchor_of(fault)) - 1]
    return replace(data, range_anchors=np.where(_on_anchor(data, fault), other, data.range_anchors))


def passing_anchor(data: Simulation, fault: Fault) -> Simulation:
    """An anchor SIZE m away is heard for a moment."""
    copies = 1 + (_on_anchor(data, fault) > 0)
    rows = np.repeat(np.arange(len(copies)), copies)
    place = np.mean(list(data.anchors.values()), axis=0) + fault.size * np.array([0.96, 0.28, 0])
    return answered_by(_rows(data, rows), np.diff(rows, prepend=-1) == 0, fault.anchor,
                       str(len(data.anchors) + 1), place)


def move_on(t: Array, pose: Array, fault: Fault) -> Array:
    pose[:, 0] += fault.size * smooth_step((t - fault.onset) / MOVE_TIME)
    return pose


def next_room(data: Simulation, fault: Fault) -> Simulation:
    """The vehicle moves SIZE m on, to where only new anchors are heard."""
    through = data.range_antennas[:, 0] / fault.size > 0.5
    for name, place in list(data.anchors.items()):
        data = answered_by(data, through & (data.range_anchors == name), name,
                           str(len(data.anchors) + 1), place * [1, -1, 1] + [fault.size, 0, 0])
    return data


def blackout(data: Simulation, fault: Fault) -> Simulation:
    """No range arrives."""
    return _rows(data, _on(data, fault) == 0)


def silent_anchor(data: Simulation, fault: Fault) -> Simulation:
    """One anchor stops answering."""
    return _rows(data, _on_anchor(data, fault) == 0)
