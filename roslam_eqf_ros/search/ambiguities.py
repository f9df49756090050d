"""The ways in which a fit can be wrong and still look right. Each gives starts from the best."""

from collections.abc import Container, Iterator
from itertools import islice

import numpy as np

from ..filters.step import VALUES
from ..geometry import Array
from ..graph.fit import Fit
from . import reflections
from .hypotheses import BEATEN, LIKELY, MARGIN, Hypotheses
from .multilateration import multilaterated, place, sightings
from .uncertainty import USABLE_SPREAD

ROUNDS = 3  # each from the best so far
FEW = 2  # anchors that are mirrored alone in each round
HOPELESS = 3000.0  # cost; no descent makes up for a mirror image that starts out so much worse


def improve(hypotheses: Hypotheses, settled: Container[str], tracking: bool) -> None:
    """Try the ambiguities that most often lead to a better fit, for as long as they do. A path
    that is `tracking` from a trusted start is nearly right, so only sure gains are followed."""
    problem = hypotheses.problem
    unsettled = problem.unknown & [name not in settled for name in problem.anchors]
    limit = -BEATEN if tracking else HOPELESS
    if not tracking:
        hypotheses.add(reflections.driven_backwards(problem, hypotheses.best), LIKELY)
    for _ in range(ROUNDS):
        cost = hypotheses.best.cost
        hypotheses.add(vehicle_reversed(hypotheses), LIKELY)
        hypotheses.add(anchors_multilaterated(hypotheses, unsettled))
        hypotheses.add(anchors_on_one_side(hypotheses, unsettled), LIKELY)
        hypotheses.add(anchors_misplaced(hypotheses), LIKELY)
        images = each_anchor_mirrored(hypotheses, problem.unknown, limit)
        hypotheses.add(islice(images, FEW), LIKELY)
        if hypotheses.best.cost > cost - MARGIN / 4:
            return


def all_of(hypotheses: Hypotheses) -> Iterator[Fit]:
    problem = hypotheses.problem
    yield from reflections.whole_reflections(problem, hypotheses.best)
    yield from each_anchor_mirrored(hypotheses, problem.unknown)
    yield from anchors_on_one_side(hypotheses, problem.unknown)


def vehicle_reversed(hypotheses: Hypotheses) -> Iterator[Fit]:
    """The vehicle's front at its other end, if the odometry runs against it. Nothing else tells
    the ends apart, and no descent leads from one to the other."""
    problem, best = hypotheses.problem, hypotheses.best
    if not (wheels := problem.terms.get("odometry")):
        return
    if reflections.forward_speeds(problem, best)[wheels.interval + 1] @ wheels.rows[:, VALUES] < 0:
        calibration = reflections.turned_mount(problem, best, np.pi).calibration
        calibration[:, problem.layout["mount_pitch"]] *= -1
        calibration[:, problem.layout["odometry_scale"]] = 0
        yield best._replace(calibration=calibration)


def anchors_multilaterated(hypotheses: Hypotheses, chosen: Array) -> Iterator[Fit]:
    """The path is mostly better than the one from which the anchors were first placed. None is
    moved to a much less likely height, since the others' gains would hide that loss."""
    problem, best = hypotheses.problem, hypotheses.best
    if neighbours := problem.neighbours_height():
        before, after = (np.abs(fit.landmarks[:, 2] - neighbours[0])
                         for fit in (best, multilaterated(problem, best, chosen)))
        chosen = chosen & (after < before + neighbours[1] / 2)
    if chosen.any():
        yield multilaterated(problem, best, chosen)


def anchors_on_one_side(hypotheses: Hypotheses, chosen: Array) -> Iterator[Fit]:
    """All the chosen anchors below the path, or all above it. Several on the wrong side bend the
    path to suit them, until none gains by crossing alone."""
    problem, best = hypotheses.problem, hypotheses.best
    if problem.model.side or chosen.sum() < 2:
        return
    normals, heights = reflections.mirror_planes(problem, best)
    is_above = heights * normals[:, 2] > 0
    for crossing in (chosen & is_above, chosen & ~is_above):
        if crossing.sum() > 1:
            yield reflections.mirrored(problem, best, crossing)


def anchors_misplaced(hypotheses: Hypotheses) -> Iterator[Fit]:
    """An anchor in the wrong place turns the ranges that would show it into outliers. So each
    that costs more than its share is sought all around, with the path as it is."""
    problem, best = hypotheses.problem, hypotheses.best
    if not problem.unknown.any():
        return
    costs, landmarks = hypotheses.anchor_costs(best), best.landmarks.copy()
    usual = np.median(costs / problem.counts.clip(1)) * problem.counts
    height = problem.model.likely_height(best.calibration[-1])
    for slot in np.flatnonzero(problem.unknown & (costs > 1.5 * usual + MARGIN / 2)):
        seen = sightings(problem, best)[problem.bins.slot == slot]
        found = place(problem.model, seen, 2, height).position
        if np.linalg.norm(found - best.landmarks[slot, :3]) > USABLE_SPREAD:
            landmarks[slot] = *found, 0.0
    if (landmarks != best.landmarks).any():
        yield best._replace(landmarks=landmarks)


def each_anchor_mirrored(hypotheses: Hypotheses, chosen: Array,
                         limit: float = HOPELESS) -> Iterator[Fit]:
    """One at a time, from the image that fits best to those that start out `limit` worse."""
    problem, best = hypotheses.problem, hypotheses.best
    if not chosen.any():
        return
    penalties = hypotheses.anchor_costs(reflections.mirrored(problem, best, chosen))
    penalties -= hypotheses.anchor_costs(best)
    for slot in np.argsort(penalties):
        if chosen[slot] and penalties[slot] < limit:
            yield reflections.mirrored(problem, best, np.arange(len(chosen)) == slot)
