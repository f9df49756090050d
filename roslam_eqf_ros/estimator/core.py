"""The estimator that the node, the offline runner and users' programs all drive."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ..factors.model import Model
from ..faults import FaultLog
from ..filters.step import TDOA
from ..geometry import Array
from ..parameters import PARAMETERS, Config, ConfigError
from ..types import (
    IMU_FLAGS,
    Landmark,
    Odometry,
    Residual,
    Smoothed,
    State,
    Status,
    Vector,
    deviations,
)
from .anchor_table import AnchorTable
from .clock import SECOND, Clock
from .difference_intake import NEEDS_MAP, DifferenceIntake
from .differences import Fused
from .engine import Engine
from .heading import GivenPose
from .intake import ImuIntake, RangeIntake
from .known_map import check_size, placed_on_earth
from .readings import OdometrySource, ReadingIntake
from .runner import InlineRunner, ProcessRunner, Runner
from .smoother import Smoother
from .steps import Measurement, Motion, StepMaker
from .tracker import Applied

UPSIDE_DOWN = -0.7  # cosine of the tilt at the start
GIVEN_SIGMAS = 0.5, 0.26  # m and rad, of a given pose, as RViz has them


class Estimator:
    """Feed it samples as they come, and read the estimate at any time.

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
        check_size(known_map, config)
        self._known_map, self._known_origin = placed_on_earth(known_map, config)
        self.on_odometry, self.on_residuals = on_odometry, on_residuals
        self._faults = faults or FaultLog()
        self._keep_history, self._source = keep_history, config["motion.source"]
        self._runner: Runner | None = None
        if config["search.enabled"]:
            self._runner = ProcessRunner() if background else InlineRunner()
        self._imu_intake = ImuIntake(config, self._faults)
        self._clock = Clock(self._source, self._faults)
        self._odometry = OdometrySource(self._faults)
        self._output_period = round(SECOND / config["output.rate"]) if config["output.rate"] else 0
        self._hold = config["output.hold_until_converged"]
        self._used = Counter({"imu": 0, "range": 0})
        self._driving = self._next_output = self._earlier_jumps = self.resets = 0
        self._upside_down = False
        self._frame_source = ""  # the stream of fixes whose frame a new map takes
        self._first_pose: GivenPose | None = None
        if pose := config["start.pose"]:
            self._first_pose = GivenPose.of(pose[:3], math.radians(pose[3]), *GIVEN_SIGMAS)
        self._clear()

    def add_imu(self, stamp: int, gyro: Sequence[float], accel: Sequence[float]) -> None:
        """Nanoseconds, rad/s and m/s² of specific force, unless scale parameters say otherwise."""
        if self._source != "imu":
            self._faults.drop("imu_unused", "the IMU is not used, as motion.source is odometry")
        elif checked := self._imu_intake.check(int(stamp), gyro, accel):
            for sample in self._clock.accept(checked):
                self._drive(sample)

    def add_range(self, stamp: int, anchor: str, distance: float, tag: str = "") -> None:
        """Nanoseconds and metres, unless `range.scale` says otherwise."""
        if item := self._range_intake.check(int(stamp), str(anchor), distance, str(tag)):
            self._steps.add(item)

    def add(self, stream: str, stamp: int, values: Sequence[float],
            ids: Sequence[str] = ()) -> None:
        """A reading of any other input, with the values and ids of its CSV file, in that order."""
        if stream == IMU_FLAGS:
            self._note_flags(values)
            return
        if stream == "height" and self._config["height.source"] == "rangefinder":
            stream = "rangefinder"
        if not (reading := self._readings.check(stream, stamp, values, ids)):
            return
        self._used[stream] += 0
        if stream == self._source:
            for pose in self._clock.accept(reading):
                sample = self._odometry.follow(pose)
                self._steps.up = self._odometry.up
                self._steps.blind = max(self._steps.blind, self._odometry.blind)
                self._drive(sample)
            return
        if self._model.factors[stream].referenced and (why := self._why_not_a_fix(stream)):
            self._faults.drop(f"{stream}_unused", why)
            return
        reading = reading._replace(ids=tuple(map(self._range_intake.spelling, reading.ids)))
        if stream == TDOA and not (reading := self._differences.check(reading, self._config)):
            return
        item = self._readings.convert(reading)
        if isinstance(item, Measurement):
            self._steps.add(self._table.about_centre(item))
        else:
            self._used[stream] += item

    def _why_not_a_fix(self, stream: str) -> str:
        """A loaded map is taken to be in the frame of a pose input. A new one takes the frame of
        the first kind of fix that is heard."""
        if self._table.loaded.names:
            return ("the loaded map names no origin on the earth, so fixes have no effect"
                    * (stream == "gnss" and not self._table.origin))
        self._frame_source = self._frame_source or stream
        return (f"the map has the frame of the {self._frame_source} input, so {stream} is left out"
                * (stream != self._frame_source))

    def set_pose(self, position: Sequence[float], yaw: float,
                 position_sigma: float = GIVEN_SIGMAS[0],
                 yaw_sigma: float = GIVEN_SIGMAS[1]) -> None:
        """Say where the body is in the map just now, in m and rad. `position` may leave out the
        height. The data can refute it. With no map, it places the map, if it comes first."""
        if len(position) not in (2, 3) or not (
                np.isfinite([*position, yaw]).all() and position_sigma > 0 and yaw_sigma > 0):
            raise ValueError("a pose takes finite x, y, yaw and any z, and deviations above 0")
        pose = GivenPose.of(tuple(map(float, position)), yaw, position_sigma, yaw_sigma)
        if self._engine:
            self._give(pose, self._engine)
        else:
            self._first_pose = pose
            self._table.start_at(pose.position)

    def _give(self, pose: GivenPose, engine: Engine) -> None:
        engine.front_end.startup.give(pose._replace(position=pose.position - self._table.centre),
                                      engine.front_end.tracker)

    def _drive(self, sample: Motion) -> None:
        self._driving += 1
        engine, stamp = self._engine, sample.stamp
        if engine and stamp > engine.latest.stamp:
            engine.integrate(sample)
        else:
            engine = self._start(sample)
        # Output comes first: a correction would only add to its latency.
        if stamp >= self._next_output and self.on_odometry:
            period = self._output_period
            self._next_output = max(self._next_output + period, stamp + period // 2)
            if odometry := self.odometry():
                self.on_odometry(odometry)
        engine.work()

    def _note_flags(self, flags: Sequence[float]) -> None:
        self._steps.watch.flags |= np.array(flags[2:], bool)
        if any(flags[:2]) and self._engine:
            self._faults.note("imu_recalibrated", "the autopilot has changed the IMU's biases")
            self._steps.recalibrated = True

    @property
    def jumps(self) -> int:
        """As in `status`, but cheap enough to ask with every odometry."""
        return self._earlier_jumps + (self._engine.jumps if self._engine else 0)

    @property
    def heartbeat(self) -> tuple[int, float]:
        """For the node's watchdog: the samples of motion used so far, and their period in s."""
        return self._driving, self._clock.period / SECOND

    @property
    def origin(self) -> Vector | None:
        """Latitude, longitude and height, once the map's axes are east, north, up about them."""
        return self._table.origin

    @property
    def north(self) -> float | None:
        """Where magnetic north points in the map, in rad from x towards y, if that is known."""
        return self._table.north

    @property
    def state(self) -> State:
        """As in `status`, but cheap enough to ask with every odometry."""
        return self._engine.front_end.state()[0] if self._engine else "waiting"

    @property
    def upside_down(self) -> bool:
        """The body seemed so at the start, which mostly means that the IMU's mount is set wrong."""
        return self._upside_down

    def odometry(self) -> Odometry | None:
        """At the latest sample of motion. None before the first, and while output is held back."""
        engine = self._engine
        if engine is None:
            return None
        held = self._hold and (engine.converged_at is None or not engine.front_end.tracker.trusted)
        return None if held else engine.odometry()

    def landmarks(self, joint: bool = True) -> list[Landmark]:
        """Without `joint` it is quicker, but not fit to be saved or used as a known map."""
        engine = self._engine
        return engine.map.landmarks(engine.front_end.tracker, joint) if engine else []

    def joint_covariance(self) -> tuple[list[str], Array]:
        """Anchor ids, and the covariance of position, rotation, velocity and those anchors, all
        in the map frame."""
        if self._engine is None:
            return [], np.zeros((0, 0))
        return self._engine.map.joint_covariance(self._engine.front_end.tracker)

    def status(self) -> Status:
        engine, faults, layout = self._engine, self._faults, self._model.layout
        source = "IMU" if self._source == "imu" else self._source
        state, reason = (
            engine.front_end.state() if engine else ("waiting", f"no {source} data yet")
        )
        if state == "searching" and f"{TDOA}_without_map" in faults.notices and not (
                self._used["range"]):
            reason = NEEDS_MAP
        values = engine.front_end.tracker.filter.calibration if engine else np.zeros(layout.size)
        used = {**self._used, self._source: self._driving}
        blocks = {
            name: tuple(values[layout[name]].tolist()) for name in self._model.blocks_in_use(used)
        }
        if engine and (compass := engine.front_end.startup.compass.fit):
            offset = compass.offset + self._config["magnetometer.offset"]
            blocks["magnetometer_offset"] = tuple(offset.tolist())
        zero = 0.0, 0.0, 0.0
        return Status(
            state, reason, engine.converged_at if engine else None,
            engine.front_end.reseeds if engine else 0, self.resets, used,
            dict(faults.dropped), dict(faults.events), dict(faults.notices),
            blocks.get("gyro_bias", zero), blocks.get("accel_bias", zero), self.jumps,
            engine.readout.bounds() if engine else None, *self._range_intake.mismatch(),
            blocks, dict(faults.cures),
            deviations(engine.odometry().pose_covariance) if engine else None,
        )

    def smooth(self) -> Smoothed:
        """Fit all the data since the last reset at once."""
        if not self._keep_history:
            raise ValueError("smoothing needs an estimator made with keep_history=True")
        if not (self._engine and self._engine.smoother):
            return Smoothed([], np.zeros((0, 3)), np.zeros((0, 4)), [])
        return self._engine.smoother.solve(self._model, self._table, self.landmarks(),
                                           self._engine.front_end.tracker.noise)

    def retune(self, config: Config) -> None:
        """Change the parameters that are marked live."""
        for name, value in config.items():
            if value != self._config[name] and not PARAMETERS[name].live:
                raise ConfigError(f"{name} cannot be changed while running")
        self._config, self._model = config, Model(config)
        self._range_intake.retune(config)
        self._readings.retune(config)
        self._steps.retune(self._model)
        if self._engine:
            self._engine.retune(self._model)

    def reset(self) -> None:
        """Forget everything but the known map. The next sample starts a new estimate."""
        self._steps.drop_waiting()
        if self._runner:
            self._runner.close()
        self.resets, self._earlier_jumps = self.resets + 1, self.jumps + 1
        self._faults.causes.clear()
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
        origin = self._known_origin or self._config["map.origin"]
        self._model = model = Model(self._config)
        self._readings = ReadingIntake(
            Model(self._config.replace({"map.origin": origin})), self._faults
        )
        self._table = AnchorTable(model, self._known_map, self._known_origin, self._readings.origin)
        if self._first_pose:
            self._table.start_at(self._first_pose.position)
        self._frame_source = ""
        self._range_intake: RangeIntake = RangeIntake(self._config, self._faults, self._table)
        self._differences: DifferenceIntake = DifferenceIntake(self._table, self._faults)
        self._steps: StepMaker = StepMaker(model, self._faults)
        self._steps.up = self._odometry.up
        self._engine: Engine | None = None

    def _start(self, sample: Motion) -> Engine:
        faults = self._faults
        if self._engine:
            back = (self._engine.latest.stamp - sample.stamp) / SECOND
            faults.note("clock_stepped_back", f"time went back by {back:.3f} s: starting afresh")
            self.reset()
        up = self._model.mount.rotation[2] @ sample.accel
        self._upside_down = self._model.inertial and bool(
            up < UPSIDE_DOWN * math.hypot(*sample.accel))
        if self._upside_down:
            from scipy.spatial.transform import Rotation  # slow to load, and seldom needed

            flipped = Rotation.from_matrix(self._model.mount.rotation * [[1], [-1], [-1]])
            angles = (flipped.as_euler("xyz", degrees=True).round() + 0.0).tolist()
            faults.diagnose(
                "imu_upside_down", "the body starts upside down. If the IMU's z points down, set "
                f"imu.mount_rpy to {angles}. A negated accelerometer looks the same: for that, "
                "set imu.accel_signs to [-1, -1, -1]", {"imu.mount_rpy": angles}, fatal=False)
        self._next_output = sample.stamp
        given, self._first_pose = self._first_pose, None
        places_map = given and not self._table.loaded.names
        self._engine = Engine(
            self._model, sample, self._steps, self._table, self._runner, self._range_intake,
            self._clock, faults, Smoother() if self._keep_history else None, self._count,
            given.yaw if given and places_map else 0.0)
        if given and not places_map:
            self._give(given, self._engine)
        return self._engine

    def _count(self, applied: Applied) -> None:
        assert self._engine
        for key, rows in applied.step.readings.items():
            stream = key[0]
            if key in applied.refused:
                self._faults.drop(f"{stream}_outlier", f"some {stream} samples disagree with the "
                                  "estimate, and are left out", len(rows))
            elif stream != TDOA:
                self._used[stream] += len(rows)
        statuses, used = self._table.status, 0
        for residual in applied.residuals:
            statuses[residual.anchor].used += residual.used
            used += residual.used
            if not residual.used:
                statuses[residual.anchor].rejected += 1
                self._faults.drop("range_outlier", self._why_rejected(residual))
        self._used["range"] += used
        if applied.differences.residuals:
            self._count_differences(applied.differences)
        if self.on_residuals and (residuals := applied.all_residuals()):
            self.on_residuals(residuals)

    def _count_differences(self, fused: Fused) -> None:
        for residual in fused.residuals:
            status = self._table.status[residual.anchor]
            status.used += residual.used
            status.rejected += not residual.used
        self._used[TDOA] += fused.used
        if fused.rejected:
            self._faults.drop(f"{TDOA}_outlier", "some differences disagree with the estimate, and "
                              "are left out; if many are, raise range.sigma", fused.rejected)

    def _why_rejected(self, residual: Residual) -> str:
        assert self._engine
        track = self._engine.front_end.tracker.tracks.get(residual.anchor)
        if track and track.faulty:
            return f"ranges to {residual.anchor!r} are left out until they agree again"
        return (f"a range to {residual.anchor!r} is {residual.innovation:+.2f} m off. A few such "
                "outliers are normal; if there are many, check the line of sight and range.sigma")
