"""Wheels roll ahead or back. They neither slide sideways nor leave the ground."""

import numpy as np

from ..geometry import Array
from ..spec import Parameter
from . import chassis
from .base import MotionConstraint, Residual, Settings, Source, State, in_radio_units

CREEP = 0.02  # m/s; slip is allowed at least as at this speed
TURN_SLIP = 0.3  # m of travel that slip as much as one radian of turning
SIDEWAYS = Source("no_slip", "the vehicle slides sideways, so it is no longer taken to roll "
                  "straight ahead. If its wheels can always do that, set motion.slip_sigma to 0")
UPWARDS = Source("ground_contact", "the vehicle rises or sinks without driving, as in a lift or "
                 "when it is carried: its height is left free until that ends", may_last=False,
                 breaks=(SIDEWAYS.name, "odometry"))


class NoSlip(MotionConstraint):
    name, dimension, needs_heading = "no_slip", 2, True
    sources = SIDEWAYS, UPWARDS
    parameters = (
        Parameter("motion.slip_sigma", 0.0,
                  "How far a wheeled vehicle slides sideways in 1 m. 0 lets it move any way.",
                  "m", (0, 10)),
    )

    def __init__(self, config: Settings) -> None:
        self.active = bool(config["motion.slip_sigma"]) and config["motion.source"] == "imu"
        self.blocks = chassis.BLOCKS
        self._mount, self._sigma = chassis.Mount(config), config["motion.slip_sigma"]

    def residual(self, at: State, rows: Array) -> Residual:
        travel, jacobians = self._mount.axle_travel(at)
        # A nominal speed, since noise that grew with the estimate would reward a longer path.
        way = (0.5 * ~at.intervals.still + CREEP) * at.intervals.duration
        way = way + TURN_SLIP * np.linalg.norm(at.intervals.turn, axis=1)
        residual = Residual(travel[:, 1:], self._sigma * np.sqrt(way)[:, None],
                            {name: jacobian[:, 1:] for name, jacobian in jacobians.items()})
        return in_radio_units(at, residual, (True, False))  # the IMU's z has a scale of its own
