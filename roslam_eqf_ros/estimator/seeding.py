"""Where a filter starts: from nothing, from a fix, or from a search's result."""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from ..factors.model import Model
from ..filters.layout import ANCHOR, FIXED, VELOCITY, Belief
from ..filters.step import Step
from ..geometry import Array, se23
from ..graph.gauge import PINNED
from ..integrity.gating import Trust
from ..mapping.anchor_map import AnchorMap, anchor_map_of, own_covariance
from ..mapping.seed import Seed
from ..mapping.window import ALL_NEARBY, NEARBY
from ..search.acceptance import SETTLED
from ..search.snapshot import Fix
from ..search.uncertainty import USABLE_SPREAD
from .anchor_table import AnchorTable
from .heading import GivenPose
from .recent_ranges import Epoch
from .tracker import Tracker

LOST_POSE = np.array([0.2, 0.2, 1.0, 3, 3, 3, 30, 30, 30])  # standard deviations: rad, m/s and m
RESTING_TILT = 0.05  # rad, by the accelerometer's bias


def first_tracker(model: Model, table: AnchorTable, pose: Array, time: float,
                  near: Container[str] = ()) -> Tracker:
    """At the origin, or amid the known map: if possible, `near` these anchors. It holds that map
    if it is small enough."""
    config, known = model.config, table.settled_map()
    sigmas = np.repeat([config["start.tilt_sigma"], 1e-4, config["start.speed_sigma"], 1e-4],
                       [2, 1, 3, 3])
    if known.names:
        around = known.means[:, :3][[name in near or not near for name in known.names]]
        pose, sigmas = se23.from_parts(pose[:3, :3], np.zeros(3), around.mean(0)), LOST_POSE.copy()
    if config["search.enabled"] and len(known.names) > ALL_NEARBY:
        known = anchor_map_of([], model, np.zeros(3))
    return _tracker_in(known, model, table, pose, sigmas, time)


def at_position(model: Model, table: AnchorTable, pose: Array, fix: Fix, epoch: Epoch,
                time: float) -> Tracker:
    """At a fix from the ranges alone, with the heading of `pose` held as it is."""
    # The mean force is off the vertical by the acceleration, which a slow vehicle has little of.
    tilt = min(model.config["start.tilt_sigma"], RESTING_TILT + epoch.speed / 9.81)
    sigmas = np.r_[tilt, tilt, PINNED, [2 * epoch.speed + 0.2] * 3,
                   np.sqrt(fix.covariance.diagonal()).clip(0.3, 1.0)]
    marks = table.nearest(fix.position, NEARBY, ALL_NEARBY, epoch.names)
    nearby = anchor_map_of(marks, model, table.centre)
    tracker = _tracker_in(nearby, model, table, pose, sigmas, time)
    tracker.turns_blindly, tracker.referenced = True, table.referenced
    tracker.inflation = fix.error_of(fix.position)
    tracker.vouch(epoch.names[slot] for slot in fix.faulty)
    return tracker


def at_pose(old: Tracker, table: AnchorTable, given: GivenPose, step: Step) -> Tracker:
    """At a pose input, where there is no map yet."""
    model, config = old.model, old.model.config
    pose = model.mount.first_pose(step.raw[3:], given.yaw)
    pose[:3, 4] += given.position
    sigmas = np.r_[[config["start.tilt_sigma"]] * 2, given.yaw_sigma,
                   [config["start.speed_sigma"]] * 3, given.sigma]
    tracker = _tracker_in(table.settled_map(), model, table, pose, sigmas, old.time)
    tracker.referenced = True
    tracker.vouch()
    return tracker


def _tracker_in(known: AnchorMap, model: Model, table: AnchorTable, pose: Array, sigmas: Array,
                time: float) -> Tracker:
    layout, count = model.layout, len(known.names)
    sigmas[VELOCITY] *= model.velocity_freedom
    covariance = np.diag(np.r_[sigmas**2, layout.variance, np.zeros(ANCHOR * count)])
    modes = known.joint[..., ANCHOR:].reshape(ANCHOR * count, known.joint.shape[2] - ANCHOR)
    covariance[layout.core :, layout.core :] = modes @ modes.T
    rows = layout.anchors(range(count))
    covariance[rows[:, :, None], rows[:, None]] += own_covariance(known.joint)
    if not count:  # beside anchors of unknown bearing, these would only soak up errors
        rows = np.r_[layout.rows("range_scale"), layout.rows("range_delay")]
        covariance[rows, rows] = FIXED**2
    return Tracker(model, Belief(pose, np.zeros(layout.size), known.means, covariance),
                   dict.fromkeys(known.names, SETTLED), table.hints, time)


def improves(seed: Seed, tracker: Tracker, asked_at: Array, has_map: bool) -> bool:
    """A good filter is replaced only by a fit that regrades or relocates one of its anchors.
    It was `asked_at` that position."""
    verdict = seed.verdict
    if tracker.trust is not Trust.NONE and tracker.referenced > seed.referenced:
        return False
    if tracker.turns_blindly and tracker.trust is not Trust.NONE:
        return verdict.localised
    if not tracker.trusted:
        if tracker.trust is Trust.NONE and not has_map:
            return True
        return verdict.localised or (verdict.consistent and tracker.trust is not Trust.DRIFTING)
    if not verdict.consistent:
        return False
    fitted = dict(zip(seed.grades, seed.belief.landmarks, strict=True))
    for name in tracker.tracks.keys() & fitted.keys():
        ours, theirs = tracker.tracks[name].grade, seed.grades[name]
        way = np.linalg.norm(fitted[name] - tracker.filter.landmarks[tracker.slots[name]])
        regraded = (theirs.settled, theirs.usable) != (ours.settled, ours.usable)
        if way > USABLE_SPREAD and (verdict.localised or ours.settled):
            return True
        if verdict.localised and (regraded or ours.coarse):
            return True
    if verdict.position and np.linalg.norm(seed.belief.pose[:3, 4] - asked_at) > USABLE_SPREAD:
        return True  # even if it has no heading: to have none is better than a wrong position
    return verdict.localised and seed.referenced != tracker.referenced


def successor_of(old: Tracker, seed: Seed, table: AnchorTable, time: float) -> Tracker:
    """What the monitors have learnt does not depend on the seed, so it is kept."""
    new = Tracker.from_seed(old.model, seed, table.hints, time)
    if old.has_heading:  # also while it is inconsistent, which a source may have caused
        new.sources.inherit(old.sources)
    if old.trusted:
        new.gate.scale.sigma = old.gate.scale.sigma
        for name in new.tracks.keys() & old.tracks.keys():
            if old.tracks[name].faulty:
                new.tracks[name].test = replace(old.tracks[name].test)
    return new
