"""The estimator that the node, the offline runner and users' programs all drive."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..faults import FaultLog
from ..filters.base import Belief
from ..geometry import Array
from ..parameters import PARAMETERS, Config, ConfigError
from ..types import ImuSample, Landmark, Odometry, Residual, Smoothed, Status, Vector
from . import priors
from .clock import SECOND, ImuClock
from .engine import Engine
from .health import Anchor
from .intake import MAX_ANCHORS, ImuIntake, RangeIntake
from .mapper import Mapper
from .readout import Readout
from .search.runner import InlineRunner, ProcessRunner, Runner
from .smoother import Smoother
from .steps import StepMaker
from .tracker import Tracker, lost_in


def _shifted(landmarks: Sequence[Landmark], shift: Array) -> list[Landmark]:
    return [replace(mark, position=mark.position + shift) for mark in landmarks]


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
        # A survey may be in UTM, whose large numbers would cost the filter its precision.
        surveyed = [mark.position for mark in known_map if mark.state == "settled"]
        self._origin = np.mean(surveyed, 0) if surveyed else np.zeros(3)
        known_map = _shifted(known_map, -self._origin)
        self._loaded = priors.map_from_landmarks(known_map, config)
        self._hints = {m.anchor: m.position for m in known_map if m.state != "settled"}
        self._keep_history = keep_history
        self._runner: Runner | None = None
        if config["search.enabled"]:
            self._runner = ProcessRunner() if background else InlineRunner()
        self._imu_intake, self._clock = ImuIntake(config, self._faults), ImuClock(self._faults)
        self._output_period = round(SECOND / config["output.rate"]) if config["output.rate"] else 0
        self._hold = config["output.hold_until_converged"]
        self._used_imu = self._used_ranges = self._next_output = self.resets = 0
        self._clear()

    def add_imu(self, stamp: int, gyro: Sequence[float], accel: Sequence[float]) -> None:
        """Nanoseconds, rad/s and m/s² of specific force, unless scale parameters say otherwise."""
        checked = self._imu_intake.check(int(stamp), gyro, accel)
        for sample in self._clock.accept(checked) if checked else ():
            self._used_imu += 1
            engine, stamp = self._engine, sample.stamp
            if engine and stamp > engine.latest.stamp:
                engine.integrate(sample)
            else:
                engine = self._start(sample)
            # Output comes first: a correction would only add to its latency.
            if self.on_odometry and stamp >= self._next_output:
                period = self._output_period
                self._next_output = max(self._next_output + period, stamp + period // 2)
                if odometry := self.odometry():
                    self.on_odometry(odometry)
            engine.work()

    def add_range(self, stamp: int, anchor: str, distance: float, tag: str = "") -> None:
        """Nanoseconds and metres, unless `range.scale` says otherwise."""
        if item := self._range_intake.check(int(stamp), str(anchor), distance, str(tag)):
            self._steps.add_range(item)

    def add(self, stream: str, stamp: int, values: Sequence[float],
            ids: Sequence[str] = ()) -> None:
        """A reading of any other input."""
        self._faults.drop(f"{stream}_unused", f"nothing uses {stream}")

    @property
    def jumps(self) -> int:
        """As in `status`, but cheap enough to ask with every odometry."""
        return self.resets + (self._engine.mapper.reseeds if self._engine else 0)

    @property
    def origin(self) -> Vector | None:
        """Latitude, longitude and height, once the map's axes are east, north, up about them."""
        return self._config["map.origin"] or None

    def odometry(self) -> Odometry | None:
        """At the latest IMU sample. None before the first, and while output is held back."""
        engine = self._engine
        if engine is None:
            return None
        held = self._hold and (engine.converged_at is None or not engine.mapper.tracker.pose_good)
        return None if held else engine.odometry()

    def landmarks(self) -> list[Landmark]:
        if self._engine is None:
            return []
        return self._engine.readout.landmarks(self._engine.mapper.known, self._used, self._rejected)

    def joint_covariance(self) -> tuple[list[str], Array]:
        """Anchor ids, and the covariance of position, rotation, velocity and those anchors, all
        in the map frame."""
        if self._engine is None:
            return [], np.zeros((0, 0))
        return list(self._engine.mapper.tracker.anchors), self._engine.readout.joint_covariance()

    def status(self) -> Status:
        engine, faults = self._engine, self._faults
        state, reason = engine.mapper.state() if engine else ("waiting", "no IMU data yet")
        biases = engine.mapper.tracker.filter.calibration[:6] if engine else np.zeros(6)
        gx, gy, gz, ax, ay, az = biases.tolist()
        return Status(
            state, reason, engine.converged_at if engine else None,
            engine.mapper.reseeds if engine else 0, self.resets,
            {"imu": self._used_imu, "range": self._used_ranges},
            dict(faults.dropped), dict(faults.events), dict(faults.notices),
            (gx, gy, gz), (ax, ay, az),
        )

    def smooth(self) -> Smoothed:
        """Fit all the data since the last reset at once."""
        if not self._keep_history:
            raise ValueError("smoothing needs an estimator made with keep_history=True")
        smoother = (self._engine and self._engine.smoother) or Smoother()
        local = smoother.solve(
            self._config, self._loaded, _shifted(self.landmarks(), -self._origin)
        )
        return local._replace(positions=local.positions + self._origin,
                              landmarks=_shifted(local.landmarks, self._origin))

    def retune(self, config: Config) -> None:
        """Change the parameters that are marked live."""
        for name, value in config.items():
            if value != self._config[name] and not PARAMETERS[name].live:
                raise ConfigError(f"{name} cannot be changed while running")
        self._config = config
        self._range_intake.retune(config)
        self._steps.retune(config)
        if self._engine:
            self._engine.retune(config)

    def reset(self) -> None:
        """Forget everything but the known map. The next sample starts a new estimate."""
        self._steps.drop_waiting()
        if self._runner:
            self._runner.close()
        self.resets += 1
        self._clear()

    def close(self) -> None:
        """Use or count the samples that still wait, and end the search process."""
        if self._engine:
            self._engine.finish_step()
        self._clock.dismiss_suspects()
        self._steps.drop_waiting()
        if self._runner:
            self._runner.close()

    def _clear(self) -> None:
        self._range_intake = RangeIntake(self._config, self._faults)
        self._steps = StepMaker(self._config, self._faults)
        self._engine: Engine | None = None
        self._used: Counter[str] = Counter()
        self._rejected: Counter[str] = Counter()

    def _start(self, sample: ImuSample) -> Engine:
        config, known, faults = self._config, self._loaded, self._faults
        if self._engine:
            back = (self._engine.latest.stamp - sample.stamp) / SECOND
            faults.note("clock_stepped_back", f"time went back by {back:.3f} s: starting afresh")
            self.reset()
        readout = Readout(config, self._origin)
        pose = readout.mount.first_pose(np.array(sample.accel))
        sigmas = [config["start.tilt_sigma"]] * 2 + [1e-4] + [config["start.speed_sigma"]] * 3
        covariance = block_diag(np.diag(np.square(sigmas + [1e-4] * 3)), known.covariance)
        belief = Belief(pose, known.calibration, known.landmarks, covariance)
        tracker = Tracker(config, lost_in(known, pose[:3, :3]) if known.anchors else belief,
                          {name: Anchor.known() for name in known.anchors})
        tracker.hints = self._hints
        mapper = Mapper(config, tracker, known, self._runner, self._range_intake, faults)
        smoother = Smoother() if self._keep_history else None
        self._next_output = sample.stamp
        self._engine = Engine(config, sample, self._steps, mapper, self._clock, faults, readout,
                              smoother, self._count)
        return self._engine

    def _count(self, residuals: list[Residual]) -> None:
        for residual in residuals:
            if residual.used:
                self._used_ranges += 1
                self._used[residual.anchor] += 1
            else:
                self._rejected[residual.anchor] += 1
                message = f"a range to {residual.anchor!r} is {residual.innovation:+.2f} m off"
                self._faults.drop("range_outlier", message + "; if many are, raise range.sigma")
        if residuals and self.on_residuals:
            self.on_residuals(residuals)
