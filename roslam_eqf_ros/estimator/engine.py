"""One unbroken estimate: drives the steps, the front_end and the readout from ordered samples."""

import math
from collections.abc import Callable

import numpy as np

from ..factors.model import Model
from ..faults import FaultLog
from ..filters.integrator import Integrator
from ..filters.step import Step
from ..geometry import Array
from ..integrity.gating import Trust
from ..types import Odometry
from .anchor_table import AnchorTable
from .clock import SECOND, Clock
from .front_end import FrontEnd
from .intake import RangeIntake
from .map_readout import MapReadout
from .progress import MapProgress
from .readout import Readout
from .rest import RestDetector
from .runner import Runner
from .smoother import Smoother
from .steps import MAX_STEP, Motion, StepMaker
from .tracker import Applied

MIN_BRIDGE = SECOND // 10
MAX_BRIDGE = 2 * SECOND  # a longer gap is not integrated
CLOCK_STEP = 60 * SECOND  # a longer one is taken to be the clock being set, if the ranges agree
REPLAY_PACE = SECOND / 200  # of sample time for each step that a re-seeded filter catches up
LEAP = 0.5  # m; a larger correction counts as a jump of the output
CRUISING = 0.5  # m/s; a good pose that moves this fast is not at rest
MAX_BLIND_TURN = 0.3  # rad; beyond this, the filter's heading is no longer near enough to mend


class Engine:
    def __init__(
        self, model: Model, first: Motion, steps: StepMaker, table: AnchorTable,
        runner: Runner | None, intake: RangeIntake, clock: Clock, faults: FaultLog,
        smoother: Smoother | None, on_step: Callable[[Applied], None], yaw: float,
    ) -> None:
        self._model, self._clock, self._faults, self._on_step = model, clock, faults, on_step
        self._table, self._leaps = table, 0
        self._source = "IMU" if model.inertial else "odometry"
        self.steps, self.smoother, self.readout = steps, smoother, Readout(model, table)
        self.map = MapReadout(table, self.readout)
        pose = model.mount.first_pose(np.array(first.accel if model.inertial else steps.up), yaw)
        self.front_end = FrontEnd(
            model, pose, table, runner, intake, faults, self.map.of_filter
        )
        self._progress = MapProgress(table.marks.values(), self.map, faults)
        can_fly = not (model.level or model.wheeled)
        self._rest = RestDetector(model.wheeled, can_fly) if "rest" in model.factors else None
        self.latest = first
        self._first_stamp = self._step_began = first.stamp
        self._step_complete = False
        self._before_jump: set[str] = set()  # the anchors heard then, until ranges come again
        self.converged_at: float | None = None
        self._resume(first)

    def retune(self, model: Model) -> None:
        self._model = model
        self.front_end.tracker.retune(model)

    @property
    def jumps(self) -> int:
        return self.front_end.reseeds + self.front_end.startup.heading.jumps + self._leaps

    def odometry(self) -> Odometry:
        return self.readout.odometry(self.latest.stamp, self.steps.integrator)

    def integrate(self, sample: Motion) -> None:
        """The quick half of a sample's work, after which odometry is up to date."""
        interval = sample.stamp - self.latest.stamp
        if interval > MIN_BRIDGE:
            if interval > MAX_BRIDGE:
                self._jump(sample, interval)
                return
            self._bridge(sample, interval)
        self.latest = sample
        self._step_complete = self.steps.advance(sample, interval)

    def work(self) -> None:
        """The slow half: any correction that is due, and a share of any re-seeding."""
        if self._step_complete:
            self.finish_step()
        front_end = self.front_end
        if not front_end.successor:
            return
        old = front_end.tracker
        if front_end.catch_up(1 + int(self._clock.period / REPLAY_PACE)):
            before = self.odometry().position
            self._refresh()
            if old.has_position and old.turns_blindly:
                self.readout.ease(np.subtract(before, self.odometry().position))
                self._refresh()

    def finish_step(self) -> None:
        self._step_complete = False
        if not self.steps.integrator.elapsed:
            return
        # A filter that has lost its place in a map may leap at any correction.
        may_leap = not self.front_end.tracker.has_position and self._table.has_map()
        before = self.odometry().position if may_leap else None
        step = self._with_rest(self.steps.finish())
        applied, entry = self.front_end.apply(step, self._step_began)
        if self.smoother:
            self.smoother.add(entry)
        if self.steps.watch.blind_turn > MAX_BLIND_TURN and not applied.step.rest:
            self._lose_pose()
        if self._before_jump and applied.all_residuals():
            self._check_jump(applied)
        self._progress.update(self.front_end.tracker)
        self._step_began = step.stamp
        self.steps.begin(self._calibration())
        self._refresh()
        if before and math.dist(before, self.odometry().position) > LEAP:
            self._leaps += 1
        self._on_step(applied)

    def _with_rest(self, step: Step) -> Step:
        tracker = self.front_end.tracker
        if not (self._rest and isinstance(self.steps.integrator, Integrator)):
            return step
        if tracker.has_position and math.hypot(*tracker.filter.pose[:3, 3].tolist()) > CRUISING:
            self._rest.restart()
            return step
        return step._replace(rest=self._rest.update(
            step, self.steps.integrator.samples(), self._model.config["range.sigma"],
            tracker.has_position))

    def _calibration(self) -> Array:
        """To integrate with. A lost filter's biases are wild, and would spoil the search's data."""
        tracker = self.front_end.tracker
        calibration = tracker.filter.calibration
        return 0 * calibration if tracker.trust is Trust.NONE else calibration

    def _resume(self, sample: Motion) -> None:
        self.latest, self._step_began = sample, sample.stamp
        self.steps.restart(sample, self._calibration())
        self._refresh()

    def _refresh(self) -> None:
        tracker, period = self.front_end.tracker, self._clock.period or SECOND / 100
        startup = self.front_end.startup
        self.readout.refresh(tracker, self._model.config["imu.gyro_noise"] ** 2 * SECOND / period,
                             startup.heading if startup.is_needed(tracker) else None)
        if self.converged_at is None and tracker.trusted and (
                self.front_end.state()[0] == "converged"):
            self.converged_at = (self._step_began - self._first_stamp) / SECOND

    def _bridge(self, after: Motion, interval: int) -> None:
        """Interpolate across a short gap, so that the ranges in it are still fused."""
        if interval > 2 * self._clock.period:
            self._note_gap(interval, "")
        count = 2 * interval // MAX_STEP + 1
        before = self.latest if self._model.inertial else after  # a twist is that of its interval
        readings = np.linspace(before[1:], after[1:], count + 1).tolist()
        for index in range(1, count if self._model.inertial or interval > 2 * MAX_STEP else 0):
            between = Motion(self.latest.stamp + interval * index // count, *readings[index])
            if self.steps.advance(between, interval):
                self.finish_step()

    def _note_gap(self, interval: int, outcome: str) -> None:
        self._faults.note(f"{self._source.lower()}_gap",
                          f"no {self._source} data for {interval / SECOND:.2f} s{outcome}")

    def _jump(self, sample: Motion, interval: int) -> None:
        self.finish_step()
        if interval > CLOCK_STEP:
            message = f"time jumped by {interval / SECOND:.6g} s: taken as the clock being set"
            self._faults.note("clock_stepped_forward", message)
            self._first_stamp += interval
            tracker = self.front_end.tracker
            self._before_jump = {name for name, track in tracker.tracks.items()
                                 if track.heard(tracker.time)}
        else:
            self._note_gap(interval, ": relocating")
            self._lose_pose()
        self._resume(sample)

    def _check_jump(self, applied: Applied) -> None:
        """If time did pass, the vehicle may be among new anchors, which object to no pose."""
        before, self._before_jump = self._before_jump, set()
        agree = [one.used and one.anchor in before for one in applied.all_residuals()]
        if 2 * sum(agree) < len(agree):
            self._faults.note(f"{self._source.lower()}_gap",
                              "the vehicle moved while time jumped: relocating")
            self._lose_pose(tainted=True)

    def _lose_pose(self, tainted: bool = False) -> None:
        self.front_end.lose_pose(tainted)
        if self.smoother:
            self.smoother.interrupt()
