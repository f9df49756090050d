"""One vehicle: its motion source, its factors, and the layout of their states."""

from collections.abc import Container

import numpy as np

from ..filters.layout import FIXED, Block, Layout
from ..geometry import Array
from . import FACTORS, odometry
from .anchor_priors import SIDES
from .base import Settings
from .chassis import Mount
from .range import FAULTY_SPREADS


def _imu_blocks(config: Settings) -> tuple[Block, ...]:
    """In the order of `filters/integrator.py`."""
    blocks = (
        Block("gyro_bias", (config["imu.gyro_bias_sigma"],) * 3, config["imu.gyro_bias_walk"],
              faulty=0.05, step=0.012),
        Block("accel_bias", (config["imu.accel_bias_sigma"],) * 3, config["imu.accel_bias_walk"],
              faulty=0.5, step=0.15),
        Block("gyro_scale", (config["imu.gyro_scale_sigma"],) * 3),
        Block("accel_scale", (config["imu.accel_scale_sigma"],) * 3),
    )
    if config["imu.estimate_bias"]:
        return blocks
    return tuple(Block(block.name, (FIXED,) * 3) for block in blocks)


def _odometry_blocks(config: Settings) -> tuple[Block, ...]:
    """In the order of `filters/odometer.py`."""
    drift = config["odometry.drift_sigma"]
    return (
        odometry.scale_block(config),
        Block("turn_scale", (3 * config["odometry.scale_sigma"],), faulty=0.7),
        Block("turn_drift", (drift, drift), drift / 200, faulty=4 * drift, step=drift / 2),
    )


class Model:
    def __init__(self, config: Settings) -> None:
        self.config, self.mount = config, Mount(config)
        self.inertial = config["motion.source"] == "imu"
        self.gravity = np.array([0.0, 0.0, -config["gravity"] * self.inertial])
        self.factors = {kind.name: factor for kind in FACTORS if (factor := kind(config)).active}
        self._motion_blocks = (_imu_blocks if self.inertial else _odometry_blocks)(config)
        own = (block for factor in self.factors.values() for block in factor.blocks)
        self.layout = Layout([*self._motion_blocks, *own])
        self.sources = {source.name: source for factor in self.factors.values()
                        for source in factor.sources}
        self.level = bool(config["motion.height_sigma"])
        self.wheeled = bool(config["motion.slip_sigma"])
        self.side = SIDES[config["map.anchor_side"]]
        # A factor on any uncertainty of the velocity state, which odometry holds at zero.
        self.velocity_freedom = 1.0 if self.inertial else 1e-4

    def blocks_in_use(self, streams: Container[str]) -> list[str]:
        """The names of those that something measures, when these streams have been heard."""
        own = (block for name, factor in self.factors.items() for block in factor.blocks
               if name in streams or not factor.stream)
        return list(dict.fromkeys(block.name for block in (*self._motion_blocks, *own)))

    def idle_scales(self, up: Array) -> Array:
        """The rows of the IMU's scales that level motion never excites. `up` is in its axes."""
        if not (self.inertial and self.level):
            return np.zeros(0, int)
        upright = np.abs(up) > 0.95
        return np.r_[self.layout.rows("gyro_scale")[~upright & upright.any()],
                     self.layout.rows("accel_scale")[upright]]

    def likely_height(self, calibration: Array) -> float:
        """Of an anchor, where the user has said anything of that."""
        if not self.config["map.anchor_height_sigma"]:
            return 0.0
        base = calibration[self.layout["floor"]] + calibration[self.layout["anchor_height"]]
        return float(base[0]) + self.config["map.anchor_height"]

    def own_offset_variance(self, wide: frozenset[str] = frozenset()) -> float:
        extra = sum(spread**2 for name, spread in FAULTY_SPREADS.items() if name in wide)
        return self.config["range.offset_spread"] ** 2 + extra + FIXED**2
