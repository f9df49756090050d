"""Odometry from wheels, lidar or cameras."""

import math
from collections.abc import Container
from typing import Any

import numpy as np

from ..filters.layout import Block
from ..filters.odometer import CREEP, twist
from ..filters.step import AGE, VALUES, WEIGHT
from ..geometry import Array
from ..spec import Parameter
from . import chassis
from .base import Factor, Residual, Settings, Source, State
from .no_slip import SIDEWAYS
from .stream import Stream, Unusable, Values

# Beyond this change of twist from one pose to the next, the source has jumped or restarted.
JOLT, MAX_ACCELERATION = 2.0, 10.0  # m/s and m/s², or rad/s and rad/s²
RECENT_POSES, LEAPING = 50, 0.15  # so many, and the share of them that one source never jumps in
MAX_INTERVAL = 0.5  # s; a mean speed over a longer one is no aid
LIVELY = 0.5  # m/s²
YAW_RATE = VALUES + 3  # its column in the rows of an aid
WHEELS = Source("odometry", "the odometry's speed is {size:.2f} m/s from what the IMU and the "
                "ranges show, so it is left out until it agrees. Either its wheels spin or are off "
                "the ground, or its pose stands still: if this lasts, check its driver")


def _read(message: Any) -> Values:
    p, q = message.pose.pose.position, message.pose.pose.orientation
    return p.x, p.y, p.z, q.x, q.y, q.z, q.w


def _write(values: Values) -> dict[str, Any]:
    return {"pose": {"pose": {"position": dict(zip("xyz", values[:3], strict=True)),
                              "orientation": dict(zip("xyzw", values[3:], strict=True))}}}


STREAM = Stream("odometry", "the vehicle's own odometry", ("x", "y", "z", "qx", "qy", "qz", "qw"),
                {"nav_msgs/msg/Odometry": _read}, _write)


class Leaping(Unusable):
    """The pose keeps jumping, as no one source does."""


class Twists:
    """Turns poses into the twists between them."""

    def __init__(self) -> None:
        self._last: tuple[int, Values] | None = None
        self._twist: Values | None = None
        self._jumping = 0.0  # the share of the recent poses

    def follow(self, stamp: int, values: Values) -> tuple[float, Values] | None:
        """The interval since the last pose, and the twist over it."""
        norm = math.hypot(*values[3:])
        if abs(norm - 1) > 0.1:
            raise Unusable("its orientation is no unit quaternion")
        pose = (*values[:3], *(part / norm for part in values[3:]))
        last, self._last = self._last, (stamp, pose)
        if last is None or stamp <= last[0]:
            return None
        interval = (stamp - last[0]) / 1e9
        earlier, now = self._twist, twist(last[1], pose, interval)
        self._twist, self._jumping = now, self._jumping * (1 - 1 / RECENT_POSES)
        if earlier and math.dist(earlier, now) > JOLT + MAX_ACCELERATION * interval:
            # The twist after a jump is checked against the one before it, unless both are wild.
            self._twist = min(earlier, now, key=lambda parts: math.hypot(*parts))
            if self._twist is earlier:
                self._twist = tuple(a + math.copysign(min(abs(b - a), JOLT / 8), b - a)
                                    for a, b in zip(earlier, now, strict=True))
                self._jumping += 1 / RECENT_POSES
                if self._jumping > LEAPING:
                    raise Leaping("its pose keeps leaping between two courses, so two nodes seem "
                                  "to publish on its topic: stop or remap one")
                raise Unusable("its pose jumped: the source has restarted or relocated")
        return interval, now


class Odometry(Factor):
    """As an aid, it measures the velocity of the axle. The gyroscope knows the turn better."""

    name, stream, memory, needs_heading = "odometry", STREAM, 1.0, True
    parameters = (
        Parameter("odometry.noise", 0.02, "Error of odometry over 1 m.", "m/√m", (1e-4, 10)),
        Parameter("odometry.scale_sigma", 0.01, "Likely relative scale error of odometry.",
                  "", (0, 1)),
        Parameter("odometry.turn_noise", 0.01,
                  "Error of its heading over 1 m or 1 rad, where it is the motion source.",
                  "rad/√m", (1e-5, 1)),
        Parameter("odometry.drift_sigma", 0.005,
                  "Likely steady drift of that heading, per second and per metre.", "rad", (0, 1)),
    )

    def __init__(self, config: Settings) -> None:
        self.active = config["motion.source"] == "imu"
        self.blocks = (*chassis.BLOCKS, scale_block(config))
        self._mount, self._twists = chassis.Mount(config), Twists()
        self._noise = config["odometry.noise"]
        self._rolls = bool(config["motion.slip_sigma"])
        # That of a ground vehicle is planar, and knows nothing of how its body bounces.
        self.dimension = 2 if self._rolls or config["motion.height_sigma"] else 3
        self.sources = (WHEELS,) * self.dimension

    def in_use(self, left_out: Container[str]) -> tuple[bool, ...]:
        """`NoSlip` knows the sideways motion better, for as long as it holds."""
        ahead, *others = super().in_use(left_out)
        if self._rolls and SIDEWAYS.name not in left_out:
            return ahead, False
        return ahead, *others

    def convert(self, stamp: int, values: Values) -> tuple[int, Values] | None:
        """The velocity, and then the yaw rate, which only checks the gyroscope's sign."""
        interval, motion = self._twists.follow(stamp, values) or (math.inf, ())
        if interval > MAX_INTERVAL:
            return None
        return stamp - round(interval * 5e8), (*motion[3:], motion[2])

    def residual(self, at: State, rows: Array) -> Residual:
        travel, jacobians = self._mount.axle_travel(at)
        duration, measured = at.intervals.duration[:, None], rows[:, VALUES:YAW_RATE]
        chord = duration * (1 - (at.intervals.turn**2).sum(1, keepdims=True) / 24)
        # The scale goes on the prediction, or a smaller one would shrink the noise as well.
        scale = 1 - at.block("odometry_scale")
        chord = chord * scale
        jacobians = {name: jacobian / chord[..., None] for name, jacobian in jacobians.items()}
        jacobians["odometry_scale"] = (travel / chord / scale)[..., None]
        error = travel / chord - measured
        speed = np.linalg.norm(measured, axis=1, keepdims=True) + CREEP
        lag = rows[:, AGE, None] - duration / 2
        sigma = np.hypot(self._noise * np.sqrt(speed / rows[:, WEIGHT, None]), LIVELY * lag)
        axes = slice(self.dimension)
        return Residual(error[:, axes], sigma,
                        {name: jacobian[:, axes] for name, jacobian in jacobians.items()})


def scale_block(config: Settings) -> Block:
    sigma = config["odometry.scale_sigma"]
    return Block("odometry_scale", (sigma,), faulty=10 * sigma)
