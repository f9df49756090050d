"""Simulated differences of distance. They are made from the ranges, and so share every fault."""

from dataclasses import replace

import numpy as np

from ...filters.step import TDOA
from .data import Series, Simulation

LONGEST_WAIT = 250_000_000  # ns between two packets, beyond which the tag's clock is no use


def with_differences(data: Simulation) -> Simulation:
    """Each anchor's packet against the one that was heard before it, as Bitcraze's tags do."""
    scenario = data.scenario
    if TDOA not in scenario.streams:
        return data
    names, stamps, antennas = data.range_anchors, data.range_stamps, data.range_antennas
    places = np.array([data.anchors.get(name, np.zeros(3)) for name in names.tolist()])[:-1]
    moved = (np.linalg.norm(places - antennas[1:], axis=1)
             - np.linalg.norm(places - antennas[:-1], axis=1))
    kept = (names[1:] != names[:-1]) & (np.abs(np.diff(stamps)) < LONGEST_WAIT)
    series = Series(stamps[1:][kept], (np.diff(data.range_distances) - moved)[kept, None],
                    np.c_[names[1:], names[:-1]][kept])
    data = replace(data, series=data.series | {TDOA: series})
    return data if scenario.ranging else replace(
        data, range_stamps=stamps[:0], range_anchors=names[:0], range_antennas=antennas[:0],
        range_distances=data.range_distances[:0], range_tags=data.range_tags[:0])
