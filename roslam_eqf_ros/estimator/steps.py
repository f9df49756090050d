"""Cuts the streams into steps: the summed motion, and the measurements to fuse at its end."""

import math
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from ..factors.model import Model
from ..faults import FaultLog
from ..filters.integrator import ImuNoise, Integrator
from ..filters.odometer import Odometer, OdometryNoise
from ..filters.preintegration import Segment
from ..filters.step import AGE, POINT, RANGE_COLUMNS, Key, Step
from ..geometry import Array
from ..integrity.imu_watch import ImuWatch
from ..types import Vector
from .clock import SECOND
from .vibration import Vibration

MIN_STEP, MAX_STEP = 45 * SECOND // 1000, 110 * SECOND // 1000
GATHER = SECOND // 250  # the ranges of one epoch come as separate messages
MAX_LEAD = 5 * SECOND  # how far measurements may run ahead of the motion source
MAX_WAITING, MAX_PER_STEP = 20_000, 512  # measurements
RANGE = ("range",)


class Motion(NamedTuple):
    """A sample of the motion source. An `ImuSample` is one too."""

    stamp: int
    gyro: Vector
    accel: Vector  # or the body's velocity, by odometry


class Measurement(NamedTuple):
    stamp: int  # on the motion source's clock
    key: Key  # `RANGE`, or a stream and its ids
    anchor: str  # of a range
    row: tuple[float, ...]  # the sensor's lever arm, the weight, and the values


def _across(interval: float, noise: ImuNoise) -> ImuNoise:
    """Add noise for what a lively vehicle may do between two samples this far apart."""
    angle, speed = min(4 * interval**3, 0.5 * interval), min(10 * interval**3, 2 * interval)
    root = math.sqrt(interval)
    return ImuNoise(math.hypot(noise.gyro, angle / root), math.hypot(noise.accel, speed / root),
                    *noise[2:])


class StepMaker:
    integrator: Integrator | Odometer

    def __init__(self, model: Model, faults: FaultLog) -> None:
        self._faults, self._inertial = faults, model.inertial
        self.watch, self._vibration = ImuWatch(model.config, faults), Vibration()
        self.up: Vector = (0.0, 0.0, 1.0)  # in the body, by the latest odometry
        self.blind = 0.0  # m/s by which odometry is unknown in this step
        self.recalibrated = False  # as in `Step`
        self._waiting: list[Measurement] = []
        self._segments: deque[Segment] = deque()
        self._due: int | None = None
        self._latest: Motion | None = None
        self.retune(model)

    def retune(self, model: Model) -> None:
        config = model.config
        self._noise = ImuNoise(config["imu.gyro_noise"], config["imu.accel_noise"],
                               config["imu.gyro_motion_noise"])
        self._odometry_noise = config["odometry.turn_noise"], config["odometry.noise"]
        self._max_delay = round(config["range.max_delay"] * SECOND)

    def restart(self, sample: Motion, calibration: Array) -> None:
        """Begin at this sample, with no memory of the motion before it."""
        self._segments.clear()
        self._latest, self._first = sample, sample.stamp
        waiting, self._waiting, self._due = self._waiting, [], None
        for item in waiting:
            self.add(item)
        self.begin(calibration)

    def begin(self, calibration: Array) -> None:
        """Open the next step."""
        assert self._latest
        kind = Integrator if self._inertial else Odometer
        self.integrator = kind(self._latest.gyro, self._latest.accel, calibration)
        self._start, self._longest_interval = self._latest.stamp, 0

    def add(self, item: Measurement) -> None:
        stamp, latest = item.stamp, self._latest
        if latest and not (
            stamp >= self._first and -self._max_delay <= stamp - latest.stamp <= MAX_LEAD
        ):
            self._refuse(item.key[0], stamp - latest.stamp)
        elif len(self._waiting) >= MAX_WAITING:
            self.drop_waiting()
            self.add(item)
        else:
            self._waiting.append(item)
            # Only ranges bring a step forward. The rest can wait for it.
            if item.anchor and (self._due is None or stamp < self._due):
                self._due = stamp

    def drop_waiting(self) -> None:
        for item in self._waiting:
            self._refuse(item.key[0], 0)
        self._waiting, self._due = [], None

    def advance(self, sample: Motion, interval: int) -> bool:
        """Integrate up to this sample, and say whether a step is complete.

        `interval` is the time between the real samples here, longer than the advance in a gap.
        """
        assert self._latest
        stamp, gyro, accel = sample
        self.integrator.add((stamp - self._latest.stamp) / SECOND, gyro, accel)
        self._latest = sample
        if interval > self._longest_interval:
            self._longest_interval = interval
        length = stamp - self._start
        if self._due is None or self._due > stamp:
            return length >= MAX_STEP
        return length >= MIN_STEP and (stamp - self._due >= GATHER or interval > GATHER)

    def finish(self) -> Step:
        assert self._latest
        now, integrator = self._latest.stamp, self.integrator
        if isinstance(integrator, Integrator):
            noise = _across(self._longest_interval / SECOND, self._noise)
            samples, elapsed = integrator.samples(), integrator.elapsed
            noise = noise._replace(vibration=self._vibration.add(samples, elapsed))
            noise = self.watch.check(samples, elapsed, noise)
            segment = integrator.finish(noise)
        else:
            segment = integrator.finish(OdometryNoise(*self._odometry_noise, self.blind))
            missed = self.watch.blind_turn + self.blind * integrator.elapsed
            self.watch.blind_turn = missed if self.blind else 0.0
            segment.mean[3:], self.blind = self.up, 0.0
        self._segments.append(segment)
        due = [item for item in self._waiting if item.stamp <= now]
        for item in due[MAX_PER_STEP:]:
            self._faults.drop(f"{item.key[0]}_rate_too_high", f"over {MAX_PER_STEP} measurements "
                              "in one filter step: lower the ranging rate")
        self._waiting = [item for item in self._waiting if item.stamp > now]
        self._due = min((item.stamp for item in self._waiting if item.anchor), default=None)
        groups, anchors = defaultdict(list), []
        for stamp, key, anchor, row in due[:MAX_PER_STEP]:
            age = (now - stamp) / SECOND
            groups[key].append((age, age * age / 2, *row))
            if anchor:
                anchors.append(anchor)
        tables = {key: np.array(rows) for key, rows in groups.items()}
        for rows in tables.values():
            rows[:, POINT] = self._locate(rows[:, AGE], rows[:, POINT], len(self._segments) - 1)
        while len(self._segments) > self._max_delay // MIN_STEP + 2:
            self._segments.popleft()
        ranges = tables.pop(RANGE) if anchors else np.zeros((0, RANGE_COLUMNS))
        recalibrated, self.recalibrated = self.recalibrated, False
        return Step(now, segment.preintegration, anchors, ranges, tables, segment.mean,
                    recalibrated=recalibrated)

    def _locate(self, ages: Array, arms: Array, index: int) -> Array:
        """The sensors `ages` before the end of a segment, in the frame at that end."""
        segment = self._segments[index]
        times = segment.preintegration.duration - ages
        points = segment.locate(times, arms)
        if index and min(times.tolist()) < 0:
            earlier = times < 0
            points[earlier] = self._locate(-times[earlier], arms[earlier], index - 1)
        return segment.preintegration.carry_back(points, ages)

    def _refuse(self, stream: str, offset: int) -> None:
        source = "IMU" if self._inertial else "odometry"
        shift = "range.time_offset, or " if stream == RANGE[0] else ""
        if abs(offset) > MAX_LEAD:
            self._faults.drop(
                f"{stream}_clock_offset",
                f"{stream} stamps are {offset / SECOND:+.3f} s from the {source}'s: if that "
                f"is not silent, their clocks differ; set {shift}{source.lower()}.stamp and "
                f"{stream}.stamp to arrival",
            )
        elif offset < -self._max_delay:
            self._faults.drop(f"{stream}_late", f"{stream} came {-offset / SECOND:.3f} s "
                              f"late: raise range.max_delay, or check {shift}its stamps")
        else:
            self._faults.drop(f"{stream}_without_imu",
                              f"some {stream} samples had no {source} data around them")
