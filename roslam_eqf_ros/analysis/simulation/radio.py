"""Simulated ranges from the vehicle's tags."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial import KDTree

from ...types import Array
from .motion import attitude_of
from .scenario import Scenario

MOST_HEARD = 32  # anchors in one epoch, on a site
ECHOES = 6  # plane waves that make up an anchor's multipath
ECHO_WAVE_NUMBER = 1.2  # rad/m, on each axis


class Ranges(NamedTuple):
    t: Array  # s, as stamped
    anchor: np.ndarray  # by number, like the tag
    distance: Array
    tag: np.ndarray
    antenna: Array
    offsets: Array  # by anchor
    scale: float


def _polled(scenario: Scenario, motion: BSpline, anchors: Array) -> np.ndarray:
    """The anchors that might answer, with a row for each epoch."""
    epochs = np.arange(1, int(scenario.seconds * scenario.range_rate)) / scenario.range_rate
    count = scenario.nearest or MOST_HEARD
    if not scenario.site or count >= len(anchors):
        return np.tile(np.arange(len(anchors)), (len(epochs), 1))
    return np.sort(KDTree(anchors).query(motion(epochs)[:, :3], range(1, count + 1))[1])


def _multipath(antenna: Array, anchor: np.ndarray, count: int, rng: np.random.Generator) -> Array:
    """Of unit variance, and the same on every visit to a place."""
    total = np.zeros(len(anchor))
    for _ in range(ECHOES):
        wave, phase = rng.normal(0, ECHO_WAVE_NUMBER, (count, 3)), rng.uniform(0, 2 * np.pi, count)
        total += np.sin((wave[anchor] * antenna).sum(axis=1) + phase[anchor])
    return total * np.sqrt(2 / ECHOES)


def measure_ranges(scenario: Scenario, motion: BSpline, mount: Array, anchors: Array,
                   walls: Sequence[tuple[int, float, float]]) -> Ranges:
    rng, site_rng = scenario.rng(3, by_visit=False), scenario.rng(4, by_visit=False)
    offsets = rng.normal(scenario.range_offset, scenario.range_offset_sigma, len(anchors))
    scale = site_rng.normal(1, scenario.range_scale_sigma)
    rng = scenario.rng(3) if scenario.visit else rng

    polled = _polled(scenario, motion, anchors)
    (epoch, turn), anchor = np.indices(polled.shape).reshape(2, -1), polled.ravel()
    t = (1 + epoch + scenario.staggered * turn / polled.shape[1]) / scenario.range_rate
    tag = epoch % len(scenario.lever_arms)
    pose = motion(t)
    antenna = pose[:, :3] + attitude_of(pose).apply(np.array(scenario.lever_arms)[tag] @ mount.T)
    true = np.linalg.norm(anchors[anchor] - antenna, axis=1)

    # A wall delays the signal, and makes echoes, wild ranges and losses more likely.
    delay = np.zeros(len(t))
    for axis, place, excess in walls:
        delay += excess * ((antenna[:, axis] < place) != (anchors[anchor, axis] < place))
    measured = rng.normal(scale * true + offsets[anchor] + delay, scenario.range_sigma)
    wild = np.where(rng.random(len(t)) < 0.8, rng.uniform(1, 8, len(t)), -true * rng.random(len(t)))
    measured += wild * (rng.random(len(t)) < scenario.outliers + 0.1 * delay)
    if scenario.multipath:
        measured += (scenario.multipath + 0.3 * delay) * _multipath(antenna, anchor, len(anchors),
                                                                    site_rng)
    if scenario.range_step:
        measured = np.rint(measured / scenario.range_step) * scenario.range_step

    rank = true.reshape(polled.shape).argsort(axis=1).argsort(axis=1).ravel()
    heard = ((measured > 0) & (rank < (scenario.nearest or len(anchors))) & (true < scenario.reach)
             & (rng.random(len(t)) >= scenario.loss + 0.5 * delay))
    return Ranges((t - scenario.time_offset)[heard], anchor[heard], measured[heard], tag[heard],
                  antenna[heard], offsets, scale)
