"""Cuts the two streams into steps: an IMU increment, and the ranges to fuse at its end.

A step does not depend on the estimate, so the filter, the map search and a replay all use it.
A range keeps its own time by carrying the path from there to the step's end, so late, early
and unsynchronised ranges need no rewinding.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..faults import FaultLog
from ..filters.increment import Increment
from ..filters.integrator import ImuNoise, Integrator, Segment
from ..geometry import Array
from ..parameters import Config
from ..types import ImuSample
from .clock import SECOND
from .intake import Range

MIN_STEP, MAX_STEP = 45 * SECOND // 1000, 110 * SECOND // 1000
GATHER = SECOND // 250  # the ranges of one epoch come as separate messages
MAX_LEAD = 5 * SECOND  # how far ranges may run ahead of the IMU
MAX_WAITING, MAX_PER_STEP = 20_000, 512  # ranges
VIBRATION_SHARE = 0.7  # below 1, since vibration that is sampled fast enough averages out

# Columns of `Step.ranges`. POINT is the tag, as in `Increment.carry_back`.
DISTANCE, WEIGHT, TAG, AGE, POINT = 0, 1, 2, 3, slice(4, 7)


class Step(NamedTuple):
    stamp: int
    increment: Increment
    anchors: list[str]
    ranges: Array  # a row for each of `anchors`
    rest: float = 0.0  # s for which the vehicle has been still

    def after(self, earlier: "Step") -> "Step":
        """Both steps as one."""
        ranges = np.concatenate([_aged(earlier.ranges, self.increment), self.ranges])
        increment = self.increment.after(earlier.increment)
        return Step(self.stamp, increment, earlier.anchors + self.anchors, ranges, self.rest)

    def without(self, anchors: set[str]) -> "Step":
        rows = [row for row, name in enumerate(self.anchors) if name not in anchors]
        return self._replace(anchors=[self.anchors[row] for row in rows], ranges=self.ranges[rows])


def _aged(ranges: Array, increment: Increment) -> Array:
    ranges = ranges.copy()
    ranges[:, AGE] += increment.duration
    ranges[:, POINT] = increment.carry_back(ranges[:, POINT], ranges[:, AGE])
    return ranges


def _across(interval: float, noise: ImuNoise) -> ImuNoise:
    """Add noise for what a lively vehicle may do between two samples this far apart."""
    angle, speed = min(4 * interval**3, 0.5 * interval), min(10 * interval**3, 2 * interval)
    root = math.sqrt(interval)
    return ImuNoise(math.hypot(noise.gyro, angle / root), math.hypot(noise.accel, speed / root),
                    *noise[2:])


class StepMaker:
    def __init__(self, config: Config, faults: FaultLog) -> None:
        self._faults = faults
        arms = config["range.tag_lever_arms"] or config["range.lever_arm"]
        self._lever_arms = np.reshape(arms, (-1, 3)).tolist()
        self._waiting: list[Range] = []
        self._segments: deque[Segment] = deque()
        self._due: int | None = None
        self._latest: ImuSample | None = None
        self.retune(config)

    def retune(self, config: Config) -> None:
        self._noise = ImuNoise(config["imu.gyro_noise"], config["imu.accel_noise"],
                               config["imu.gyro_motion_noise"], VIBRATION_SHARE)
        self._max_delay = round(config["range.max_delay"] * SECOND)

    def restart(self, sample: ImuSample, calibration: Array) -> None:
        """Begin at this sample, with no memory of the motion before it."""
        self._segments.clear()
        self._latest, self._first = sample, sample.stamp
        waiting, self._waiting, self._due = self._waiting, [], None
        for item in waiting:
            self.add_range(item)
        self.begin(calibration)

    def begin(self, calibration: Array) -> None:
        """Open the next step."""
        assert self._latest
        self.integrator = Integrator(self._latest.gyro, self._latest.accel, calibration)
        self._start, self._longest_interval = self._latest.stamp, 0

    def add_range(self, item: Range) -> None:
        stamp, latest = item.stamp, self._latest
        if latest and not (
            stamp >= self._first and -self._max_delay <= stamp - latest.stamp <= MAX_LEAD
        ):
            self._refuse(stamp - latest.stamp)
        elif len(self._waiting) >= MAX_WAITING:
            self.drop_waiting()
            self.add_range(item)
        else:
            self._waiting.append(item)
            if self._due is None or stamp < self._due:
                self._due = stamp

    def drop_waiting(self) -> None:
        if self._waiting:
            message = "some ranges had no IMU data around them"
            self._faults.drop("range_without_imu", message, len(self._waiting))
        self._waiting, self._due = [], None

    def add_imu(self, sample: ImuSample, interval: int) -> bool:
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
        now = self._latest.stamp
        segment = self.integrator.finish(_across(self._longest_interval / SECOND, self._noise))
        self._segments.append(segment)
        due = [item for item in self._waiting if item.stamp <= now]
        if len(due) > MAX_PER_STEP:
            message = f"over {MAX_PER_STEP} ranges in one filter step: lower the ranging rate"
            self._faults.drop("range_rate_too_high", message, len(due) - MAX_PER_STEP)
            del due[MAX_PER_STEP:]
        self._waiting = [item for item in self._waiting if item.stamp > now]
        self._due = min((item.stamp for item in self._waiting), default=None)
        ranges = np.array([
            (distance, weight, tag, (now - stamp) / SECOND, *self._lever_arms[tag])
            for stamp, _, distance, weight, tag in due
        ]).reshape(-1, 7)
        if due:
            ranges[:, POINT] = self._locate(
                ranges[:, AGE], ranges[:, POINT], len(self._segments) - 1
            )
        while len(self._segments) > self._max_delay // MIN_STEP + 2:
            self._segments.popleft()
        return Step(now, segment.increment, [item.anchor for item in due], ranges)

    def _locate(self, ages: Array, arms: Array, index: int) -> Array:
        """The tags `ages` before the end of a segment, in the frame at that end."""
        segment = self._segments[index]
        times = segment.increment.duration - ages
        points = segment.locate(times, arms)
        if index and min(times.tolist()) < 0:
            earlier = times < 0
            points[earlier] = self._locate(-times[earlier], arms[earlier], index - 1)
        return segment.increment.carry_back(points, ages)

    def _refuse(self, offset: int) -> None:
        if abs(offset) > MAX_LEAD:
            self._faults.drop(
                "range_clock_offset",
                f"range stamps are {offset / SECOND:+.3f} s from the IMU's: if the IMU is not "
                "silent, their clocks differ; set range.time_offset, or imu.stamp and range.stamp "
                "to arrival",
            )
        elif offset < -self._max_delay:
            self._faults.drop("range_late", f"a range came {-offset / SECOND:.3f} s late: raise "
                              "range.max_delay, or check range.time_offset")
        else:
            self._faults.drop("range_without_imu", "some ranges had no IMU data around them")
