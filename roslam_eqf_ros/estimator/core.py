"""The estimator that the node, the offline runner and users' programs all drive."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from ..filters.base import Belief
from ..geometry import Array
from ..parameters import PARAMETERS, Config, ConfigError
from . import priors
from .clock import SECOND, ImuClock
from .faults import FaultLog
from .intake import MAX_ANCHORS, ImuIntake, RangeIntake
from .mapper import Mapper, Runner
from .readout import Readout
from .rest import RestDetector
from .search.runner import InlineRunner, ProcessRunner
from .smoother import Smoother
from .steps import MAX_STEP, StepMaker
from .tracker import SILENT_AFTER, Anchor, Tracker
from .types import ImuSample, Landmark, Odometry, Residual, Smoothed, State, Status

MAX_BRIDGE = 2 * SECOND  # a longer IMU gap is not integrated
CLOCK_STEP = 60 * SECOND  # a longer one is taken to be the clock being set
REPLAY_PACE = SECOND / 200  # of IMU time for each step that a re-seeded filter catches up


class Estimator:
    """Feed it IMU samples and ranges as they come, and read the estimate at any time.

    `known_map` holds anchors to localise in; any that are not `settled` only give a first
    bearing. `on_odometry` is called at `output.rate`, and `on_residuals` after each correction.
    With `background`, the map search runs in a child process, as suits live data; without, the
    result is deterministic. `keep_history` enables `smooth`. Not thread-safe.
    """

    def __init__(
        self, config: Config | None = None, known_map: Sequence[Landmark] = (), *,
        on_odometry: Callable[[Odometry], None] | None = None,
        on_residuals: Callable[[list[Residual]], None] | None = None,
        faults: FaultLog | None = None, background: bool = False, keep_history: bool = False,
    ) -> None:
        self._config = config = config or Config()
        if len(known_map) > MAX_ANCHORS:
            raise ConfigError(f"the map has {len(known_map)} anchors; the limit is {MAX_ANCHORS}")
        self.on_odometry, self.on_residuals = on_odometry, on_residuals
        self._faults = faults or FaultLog()
        self._loaded = priors.map_from_landmarks(known_map, config)
        self._hints = {m.anchor: np.asarray(m.position) for m in known_map if m.state != "settled"}
        self._keep_history = keep_history
        self._runner: Runner | None = None
        if config["search.enabled"]:
            self._runner = ProcessRunner() if background else InlineRunner()
        self._imu_intake, self._clock = ImuIntake(config, self._faults), ImuClock(self._faults)
        self._output_period = round(SECOND / config["output.rate"]) if config["output.rate"] else 0
        self._hold = config["output.hold_until_converged"]
        self._used_imu = self._used_ranges = self.resets = 0
        self._clear()

    def _clear(self) -> None:
        config = self._config
        self._range_intake = RangeIntake(config, self._faults)
        self._steps, self._readout = StepMaker(config, self._faults), Readout(config)
        self._rest = RestDetector(config) if config["imu.detect_rest"] else None
        self._smoother = Smoother() if self._keep_history else None
        self._mapper: Mapper | None = None
        self._used: Counter[str] = Counter()
        self._rejected: Counter[str] = Counter()
        self._converged_at: float | None = None

    def add_imu(self, stamp: int, gyro: Sequence[float], accel: Sequence[float]) -> None:
        """Nanoseconds, rad/s and m/s² of specific force, unless scale parameters say otherwise."""
        if sample := self._imu_intake.check(int(stamp), gyro, accel):
            for usable in self._clock.accept(sample):
                self._advance(usable)

    def add_range(self, stamp: int, anchor: str, distance: float, tag: str = "") -> None:
        """Nanoseconds and metres, unless `range.scale` says otherwise."""
        if item := self._range_intake.check(int(stamp), str(anchor), distance, str(tag)):
            self._steps.add_range(item)

    def odometry(self) -> Odometry | None:
        """At the latest IMU sample. None before the first, and while output is held back."""
        if self._mapper is None or self._steps.latest is None:
            return None
        if self._hold and (self._converged_at is None or not self._mapper.tracker.pose_good):
            return None
        return self._readout.odometry(self._steps.latest.stamp, self._steps.integrator)

    def landmarks(self) -> list[Landmark]:
        if self._mapper is None:
            return []
        return self._readout.landmarks(self._mapper.tracker, self._used, self._rejected)

    def joint_covariance(self) -> tuple[list[str], Array]:
        """Anchor ids, and the covariance of position, rotation, velocity and those anchors, all
        in the map frame."""
        if self._mapper is None:
            return [], np.zeros((0, 0))
        tracker = self._mapper.tracker
        return list(tracker.anchors), self._readout.joint_covariance(tracker)

    def status(self) -> Status:
        mapper, faults = self._mapper, self._faults
        gx, gy, gz, ax, ay, az = mapper.tracker.filter.calibration[:6].tolist() if mapper else [0.0] * 6
        return Status(
            *self._state(), self._converged_at, mapper.reseeds if mapper else 0, self.resets,
            {"imu": self._used_imu, "range": self._used_ranges},
            dict(faults.dropped), dict(faults.events), dict(faults.notices),
            (gx, gy, gz), (ax, ay, az),
        )

    def smooth(self) -> Smoothed:
        """Fit all the data since the last reset at once."""
        if self._smoother is None:
            raise ValueError("smoothing needs an estimator made with keep_history=True")
        if self._mapper is None:
            return Smoothed([], np.zeros((0, 3)), np.zeros((0, 4)), [])
        return self._smoother.solve(self._config, self._loaded, self.landmarks())

    def retune(self, config: Config) -> None:
        """Change the parameters that are marked live."""
        for name, value in config.items():
            if value != self._config[name] and not PARAMETERS[name].live:
                raise ConfigError(f"{name} cannot be changed while running")
        self._config = config
        self._range_intake.retune(config)
        self._steps.retune(config)
        if self._mapper:
            self._mapper.config = config
            self._mapper.tracker.retune(config)

    def reset(self) -> None:
        """Forget everything but the known map. The next sample starts a new estimate."""
        self._steps.drop_waiting()
        if self._runner:
            self._runner.close()
        self.resets += 1
        self._clear()

    def close(self) -> None:
        """Use or count the samples that still wait, and end the search process."""
        if self._mapper and self._steps.integrator.elapsed:
            self._step(self._mapper)
        self._clock.dismiss_suspects()
        self._steps.drop_waiting()
        if self._runner:
            self._runner.close()

    def _state(self) -> tuple[State, str]:
        if self._mapper is None:
            return "waiting", "no IMU data yet"
        mapper, tracker = self._mapper, self._mapper.tracker
        if tracker.pose_good:
            if unsettled := mapper.unsettled():
                return "tracking", f"anchors {', '.join(unsettled)} are not settled: pass near them"
            return "converged", ""
        reason = mapper.reason if self._runner else "the map search is off (search.enabled)"
        if all(tracker.time - a.heard_at > SILENT_AFTER for a in tracker.anchors.values()):
            reason = "no ranges are coming in: check the tag, the anchors and the dropped samples"
        elif tracker.placed and not tracker.locked:
            reason = "most ranges disagree with the estimate: keep moving while it relocates"
        elif tracker.placed:
            reason = "too few anchors are heard to hold the position"
        return "lost" if any(a.settled for a in tracker.anchors.values()) else "searching", reason

    def _advance(self, sample: ImuSample) -> None:
        self._used_imu += 1
        stamp, latest = sample.stamp, self._steps.latest
        if latest and stamp < latest.stamp:
            self._faults.note("clock_stepped_back", f"time went back by "
                              f"{(latest.stamp - stamp) / SECOND:.3f} s: starting afresh")
            self.reset()
        mapper, complete = self._mapper, False
        if mapper is None or latest is None:
            mapper = self._start(sample)
        elif (interval := stamp - latest.stamp) > MAX_BRIDGE:
            self._jump(mapper, sample, interval)
        else:
            if interval > 0.9 * MAX_STEP:
                self._bridge(mapper, latest, sample)
            complete = self._steps.add_imu(*sample, interval)
        # Output comes first: a correction would only add to its latency.
        if self.on_odometry and stamp >= self._next_output:
            period = self._output_period
            self._next_output = max(self._next_output + period, stamp + period // 2)
            if odometry := self.odometry():
                self.on_odometry(odometry)
        if complete:
            self._step(mapper)
        if mapper.successor and mapper.catch_up(1 + int(self._clock.period / REPLAY_PACE)):
            self._refresh(mapper)

    def _start(self, sample: ImuSample) -> Mapper:
        config = self._config
        self._first_stamp = self._step_began = self._next_output = sample.stamp
        self._steps.restart(sample, np.zeros(9))
        self._mapper = Mapper(config, self._fresh_tracker(sample), self._loaded, self._runner,
                              self._range_intake, self._faults)
        self._refresh(self._mapper)
        return self._mapper

    def _fresh_tracker(self, sample: ImuSample) -> Tracker:
        config, known = self._config, self._loaded
        pose = self._readout.mount.first_pose(np.array(sample.accel))
        sigmas = [config["start.tilt_sigma"]] * 2 + [1e-4] + [config["start.speed_sigma"]] * 3
        covariance = block_diag(np.diag(np.square(sigmas + [1e-4] * 3)), known.covariance)
        anchors = {name: Anchor(True, 0.0, True, "") for name in known.anchors}
        if anchors:
            pose[:3, 4] = known.landmarks[:, :3].mean(0) + 0.1  # never exactly on an anchor
        tracker = Tracker(config, Belief(pose, known.calibration, known.landmarks, covariance), anchors)
        tracker.hints, tracker.height = self._hints, pose[2, 4]
        if anchors:
            tracker.lose()
        return tracker

    def _bridge(self, mapper: Mapper, before: ImuSample, after: ImuSample) -> None:
        """Interpolate across a short gap, so that the ranges in it are still fused."""
        interval = after.stamp - before.stamp
        if interval > 2 * self._clock.period:
            self._faults.note("imu_gap", f"no IMU data for {interval / SECOND:.2f} s")
        count = 2 * interval // MAX_STEP + 1
        readings = np.linspace(before[1:], after[1:], count + 1).tolist()
        for index in range(1, count):
            stamp = before.stamp + interval * index // count
            if self._steps.add_imu(stamp, *readings[index], interval):
                self._step(mapper)

    def _jump(self, mapper: Mapper, sample: ImuSample, interval: int) -> None:
        if self._steps.integrator.elapsed:
            self._step(mapper)
        if interval > CLOCK_STEP:
            self._faults.note("clock_stepped_forward", f"time jumped by {interval / SECOND:.6g} s: "
                              "taken as the clock being set")
            self._first_stamp += interval
        else:
            self._faults.note("imu_gap", f"no IMU data for {interval / SECOND:.2f} s: relocating")
            mapper.restart_window()
            mapper.tracker.lose()
            if self._smoother:
                self._smoother.interrupt()
        self._steps.restart(sample, mapper.tracker.trusted_calibration)
        self._step_began = sample.stamp
        self._refresh(mapper)

    def _step(self, mapper: Mapper) -> None:
        step, pose = self._steps.finish(), mapper.tracker.filter.pose
        if self._rest:
            step = step._replace(rest=self._rest.update(step))
        residuals = mapper.apply(step, self._step_began)
        if self._smoother:
            self._smoother.add(step, self._step_began, pose)
        self._step_began = step.stamp
        self._steps.begin(mapper.tracker.trusted_calibration)
        self._refresh(mapper)
        self._count(residuals)
        if residuals and self.on_residuals:
            self.on_residuals(residuals)

    def _refresh(self, mapper: Mapper) -> None:
        rate = SECOND / self._clock.period if self._clock.period else 100.0
        self._readout.refresh(mapper.tracker, self._config["imu.gyro_noise"] ** 2 * rate)
        if self._converged_at is None and mapper.tracker.pose_good and not mapper.unsettled():
            self._converged_at = (self._step_began - self._first_stamp) / SECOND

    def _count(self, residuals: list[Residual]) -> None:
        for residual in residuals:
            if residual.used:
                self._used_ranges += 1
                self._used[residual.anchor] += 1
            else:
                self._rejected[residual.anchor] += 1
                self._faults.drop("range_outlier", f"a range to {residual.anchor!r} is "
                                  f"{residual.innovation:+.2f} m off; if many are, raise range.sigma")
