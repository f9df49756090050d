"""One unbroken estimate: drives the steps, the mapper and the readout from ordered IMU samples."""

import math
from collections.abc import Callable

import numpy as np

from ..faults import FaultLog
from ..geometry import Array
from ..parameters import Config
from ..types import ImuSample, Odometry, Residual
from .clock import SECOND, ImuClock
from .mapper import Mapper
from .readout import Readout
from .rest import RestDetector
from .smoother import Smoother
from .steps import MAX_STEP, StepMaker

MIN_BRIDGE = SECOND // 10
MAX_BRIDGE = 2 * SECOND  # a longer IMU gap is not integrated
CLOCK_STEP = 60 * SECOND  # a longer one is taken to be the clock being set
REPLAY_PACE = SECOND / 200  # of IMU time for each step that a re-seeded filter catches up
CRUISING = 0.5  # m/s; a good pose that moves this fast is not at rest


class Engine:
    def __init__(
        self, config: Config, first: ImuSample, steps: StepMaker, mapper: Mapper, clock: ImuClock,
        faults: FaultLog, readout: Readout, smoother: Smoother | None,
        on_residuals: Callable[[list[Residual]], None],
    ) -> None:
        self._config, self._clock, self._faults = config, clock, faults
        self.steps, self.mapper, self.readout, self.smoother = steps, mapper, readout, smoother
        self._on_residuals = on_residuals
        self._rest = RestDetector() if config["imu.detect_rest"] else None
        self.latest = first
        self._first_stamp = self._step_began = first.stamp
        self._step_complete = False
        self.converged_at: float | None = None
        self._resume(first)

    def retune(self, config: Config) -> None:
        self._config = config
        self.mapper.retune(config)

    def odometry(self) -> Odometry:
        return self.readout.odometry(self.latest.stamp, self.steps.integrator)

    def integrate(self, sample: ImuSample) -> None:
        """The quick half of a sample's work, after which odometry is up to date."""
        interval = sample.stamp - self.latest.stamp
        if interval > MAX_BRIDGE:
            self._jump(sample, interval)
            return
        if interval > MIN_BRIDGE:
            self._bridge(sample, interval)
        self.latest = sample
        self._step_complete = self.steps.add_imu(sample, interval)

    def work(self) -> None:
        """The slow half: any correction that is due, and a share of any re-seeding."""
        if self._step_complete:
            self.finish_step()
        if self.mapper.successor and self.mapper.catch_up(
            1 + int(self._clock.period / REPLAY_PACE)
        ):
            self._refresh()

    def finish_step(self) -> None:
        self._step_complete = False
        if not self.steps.integrator.elapsed:
            return
        step, tracker = self.steps.finish(), self.mapper.tracker
        pose = tracker.filter.pose
        if self._rest and tracker.pose_good and math.hypot(*pose[:3, 3].tolist()) > CRUISING:
            self._rest.restart()
        elif self._rest:
            step = step._replace(rest=self._rest.update(step, self._config["range.sigma"]))
        residuals = self.mapper.apply(step, self._step_began)
        if self.smoother:
            self.smoother.add(step, self._step_began, pose)
        self._step_began = step.stamp
        self.steps.begin(self._calibration())
        self._refresh()
        self._on_residuals(residuals)

    def _calibration(self) -> Array:
        """To integrate with. A lost filter's biases are wild, and would spoil the search's data."""
        tracker = self.mapper.tracker
        return tracker.filter.calibration if tracker.placed else np.zeros(9)

    def _resume(self, sample: ImuSample) -> None:
        self.latest, self._step_began = sample, sample.stamp
        self.steps.restart(sample, self._calibration())
        self._refresh()

    def _refresh(self) -> None:
        tracker, period = self.mapper.tracker, self._clock.period or SECOND / 100
        self.readout.refresh(tracker, self._config["imu.gyro_noise"] ** 2 * SECOND / period)
        if self.converged_at is None and tracker.pose_good and not tracker.unsettled():
            self.converged_at = (self._step_began - self._first_stamp) / SECOND

    def _bridge(self, after: ImuSample, interval: int) -> None:
        """Interpolate across a short gap, so that the ranges in it are still fused."""
        if interval > 2 * self._clock.period:
            self._faults.note("imu_gap", f"no IMU data for {interval / SECOND:.2f} s")
        count = 2 * interval // MAX_STEP + 1
        readings = np.linspace(self.latest[1:], after[1:], count + 1).tolist()
        for index in range(1, count):
            between = ImuSample(self.latest.stamp + interval * index // count, *readings[index])
            if self.steps.add_imu(between, interval):
                self.finish_step()

    def _jump(self, sample: ImuSample, interval: int) -> None:
        self.finish_step()
        if interval > CLOCK_STEP:
            message = f"time jumped by {interval / SECOND:.6g} s: taken as the clock being set"
            self._faults.note("clock_stepped_forward", message)
            self._first_stamp += interval
        else:
            self._faults.note("imu_gap", f"no IMU data for {interval / SECOND:.2f} s: relocating")
            self.mapper.lose_pose()
            if self.smoother:
                self.smoother.interrupt()
        self._resume(sample)
