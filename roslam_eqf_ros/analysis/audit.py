"""Runs an estimator, and checks against the truth what it claimed in each second.

A second is trusted if the state is `tracking` or `converged`. The settled anchors and the latest
path are then laid on the truth by a shift and a turn about the vertical. The second is a lie if
the position, the attitude or a settled anchor is far off, and by over three published deviations.
"""

import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..estimator import Estimator
from ..io.csv.truth import Truth
from ..io.replay import replay
from ..parameters import Config
from ..types import Array, Landmark, Odometry, Sample, Status
from . import steering
from .evaluate import LATE_SHARE, Alignment, score
from .simulation.simulate import Scenario, simulate
from .steering import Steering

TRUSTED = ("tracking", "converged")
FAR, FAR_ANGLE, DEVIATIONS = 0.5, np.radians(15), 3  # m, rad
RECENT, RECENT_STEP = 100, 0.095  # points of the latest path, and s between them
TRUTH_HOLE = 0.5  # s


class Second(NamedTuple):
    """Lengths are in metres, and NaN unless the second is trusted and the truth covers it."""

    t: float  # s from the first odometry
    state: str
    pose: float = np.nan
    anchor: float = np.nan  # the error of the worst settled one
    sigma: float = np.nan  # the root of the trace of the position's covariance
    lie: bool = False


@dataclass(frozen=True)
class Outcome:
    """A figure that the run cannot give is NaN."""

    status: Status
    landmarks: list[Landmark]
    seconds: list[Second]
    path: Array  # rows of t, x, y, z
    cpu: float  # s of feeding the estimator, without the checks
    last40: float = np.nan  # these four come from one alignment, as in `evaluate.score`
    whole: float = np.nan
    map: float = np.nan
    path_errors: Array | None = None  # rows of s from the first odometry, and m
    alignment: Alignment | None = None
    steering: Steering = Steering()  # of use only if the map is in the truth's frame

    @property
    def first(self) -> float:
        """When it was first trusted; infinite if never."""
        return next((second.t for second in self.seconds if second.state in TRUSTED), np.inf)

    @property
    def trusted(self) -> float:
        """The share of the seconds from then on."""
        first = self.first
        return float(np.mean([s.state in TRUSTED for s in self.seconds if s.t >= first] or [False]))

    @property
    def lies(self) -> int:
        return sum(second.lie for second in self.seconds)

    @property
    def pose(self) -> float:
        """RMSE over the trusted seconds."""
        return _rms([second.pose for second in self.seconds if np.isfinite(second.pose)])

    @property
    def sigma(self) -> float:
        """The median over the trusted seconds."""
        return float(np.median([s.sigma for s in self.seconds if np.isfinite(s.pose)] or [np.nan]))

    def rmse(self, start: float, end: float) -> float:
        """Of the path between two times, trusted or not."""
        t, error = np.empty((2, 0)) if self.path_errors is None else self.path_errors.T
        return _rms(error[(start <= t) & (t < end)])

    def __str__(self) -> str:
        return (f"{self.status.state} first={self.first:.0f} trusted={self.trusted:.2f} "
                f"pose={self.pose:.2f} sigma={self.sigma:.2f} lies={self.lies} "
                f"path/map={self.last40:.2f}/{self.map:.2f} cpu={self.cpu:.1f}")


def _rms(values: Sequence[float] | Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else np.nan


def _align_upright(ours: Array, theirs: Array, weights: Array) -> Alignment:
    our_centre, their_centre = (np.average(p, axis=0, weights=weights) for p in (ours, theirs))
    (xx, xy), (yx, yy) = ((theirs - their_centre).T * weights @ (ours - our_centre))[:2, :2]
    rotation = Rotation.from_rotvec([0, 0, np.arctan2(yx - xy, xx + yy)]).as_matrix()
    return Alignment(rotation, their_centre - rotation @ our_centre)


class Judge:
    """`planar` leaves heights out. `attitude` says that the truth's is good enough to check."""

    def __init__(self, truth: Truth, planar: bool = False, attitude: bool = False) -> None:
        self._truth, self._times = truth, truth.stamps / 1e9
        self._axes = 2 if planar else 3
        self._orientations = truth.orientations if attitude else None

    def second(self, t: float, state: str, recent: Sequence[Odometry],
               landmarks: Iterable[Landmark]) -> Second:
        settled = [mark for mark in landmarks
                   if mark.state == "settled" and mark.anchor in self._truth.anchors]
        after, true_path, seen = self._truth_at(np.array([row.stamp for row in recent]) / 1e9)
        if not (state in TRUSTED and settled and seen[-1]):
            return Second(t, state)
        path, latest = np.array([row.position for row in recent])[seen], recent[-1]
        ours = np.vstack([[mark.position for mark in settled], path])
        theirs = np.vstack([[self._truth.anchors[m.anchor] for m in settled], true_path[seen]])
        alignment = _align_upright(ours, theirs, np.repeat([1, 1 / len(path)],
                                                           [len(settled), len(path)]))
        off = self._distances(alignment, ours, theirs)[[*range(len(settled)), -1]]
        sigmas = np.sqrt([*(0 if m.covariance is None else m.covariance.trace() for m in settled),
                          latest.pose_covariance[:3, :3].trace()])
        lie = not (off <= np.maximum(FAR, DEVIATIONS * sigmas)).all()
        if self._orientations is not None:
            turn = (Rotation.from_matrix(alignment.rotation)
                    * Rotation.from_quat(latest.orientation)
                    * Rotation.from_quat(self._orientations[after[-1]]).inv())
            lie |= turn.magnitude() > max(
                FAR_ANGLE, DEVIATIONS * latest.pose_covariance[3:, 3:].trace() ** 0.5)
        return Second(t, state, off[-1], off[:-1].max(), sigmas[-1], bool(lie))

    def scored(self, outcome: Outcome) -> Outcome:
        """With the errors of the final map and of the path, if that covers the truth's end."""
        anchors, path = self._truth.anchors, outcome.path
        marks = {mark.anchor: mark.position for mark in outcome.landmarks if mark.anchor in anchors}
        try:
            result = score(path, np.column_stack([self._times, self._truth.positions]), marks,
                           anchors)
        except ValueError:
            return outcome
        t = result.path_errors[:, 0]
        late = t >= self._times[-1] - LATE_SHARE * np.ptp(self._times)
        ours = np.vstack([np.column_stack([np.interp(t, path[:, 0], x) for x in path[:, 1:].T]),
                          *marks.values()])
        theirs = np.vstack([self._truth_at(t)[1], *(anchors[name] for name in marks)])
        weights = np.r_[late / late.sum(), np.ones(len(marks)) / max(len(marks), 1)]
        alignment = result.alignment if self._axes == 3 else _align_upright(ours, theirs, weights)
        off_path, off_map = np.split(self._distances(alignment, ours, theirs), [len(t)])
        return replace(outcome, last40=_rms(off_path[late]), whole=_rms(off_path),
                       map=float(off_map.mean()) if marks else np.nan, alignment=alignment,
                       path_errors=np.column_stack([t - path[0, 0], off_path]))

    def steering(self, rows: Array) -> Steering:
        return steering.judge(rows, *self._truth_at(rows[:, steering.TIME])[1:])

    def _truth_at(self, t: Array) -> tuple[np.ndarray, Array, np.ndarray]:
        """The next row of the truth, the true position, and whether it is known."""
        times, positions = self._times, self._truth.positions
        after = np.searchsorted(times, t).clip(1, len(times) - 1)
        step = times[after] - times[after - 1]
        share = ((times[after] - t) / step.clip(1e-9))[:, None]
        return (after, share * positions[after - 1] + (1 - share) * positions[after],
                (step < TRUTH_HOLE) & (times[0] <= t) & (t <= times[-1]))

    def _distances(self, alignment: Alignment, ours: Array, theirs: Array) -> Array:
        return np.linalg.norm((alignment.apply(ours) - theirs)[:, :self._axes], axis=1)


def audit(samples: Iterable[Sample], config: Config, judge: Judge,
          known_map: Sequence[Landmark] = ()) -> Outcome:
    """Feed the samples to a new estimator, and judge it."""
    path: list[tuple[float, ...]] = []
    outputs: list[tuple[float, ...]] = []
    recent: deque[Odometry] = deque(maxlen=RECENT)
    seconds: list[Second] = []
    checking, resets = 0.0, 0

    def on_odometry(odometry: Odometry) -> None:
        nonlocal checking, resets
        path.append((odometry.stamp / 1e9, *odometry.position))
        outputs.append(steering.row(odometry, estimator.state))
        if resets != estimator.resets:  # what came before is in another frame
            resets = estimator.resets
            recent.clear()
        if recent and odometry.stamp - recent[-1].stamp < RECENT_STEP * 1e9:
            return
        recent.append(odometry)
        t = path[-1][0] - path[0][0]
        if not seconds or int(t) > int(seconds[-1].t):
            began = time.process_time()
            seconds.append(judge.second(t, estimator.status().state, recent,
                                        estimator.landmarks(joint=False)))
            checking += time.process_time() - began

    estimator, start = Estimator(config, known_map, on_odometry=on_odometry), time.process_time()
    replay(samples, estimator)
    cpu = time.process_time() - start - checking
    return judge.scored(Outcome(
        estimator.status(), estimator.landmarks(), seconds, np.reshape(path, (-1, 4)), cpu,
        steering=judge.steering(np.array(outputs)) if outputs else Steering()))


def trial(scenario: Scenario, parameters: dict[str, object] | None = None,
          known_map: Sequence[Landmark] = ()) -> Outcome:
    """Simulate a scenario and audit it, with its own presets and survey unless told otherwise."""
    simulation = simulate(scenario)
    return audit(simulation.samples(), simulation.scenario.config().replace(parameters or {}),
                 Judge(simulation.truth, attitude=True), known_map or simulation.known_map)
