"""Scenarios by name, each with the presets and parameters that an operator would choose."""

from dataclasses import replace
from typing import Any

import numpy as np

from .faults import BASIC_KINDS, FURTHER_KINDS, KINDS, fault
from .scenario import ORIGIN, STEERINGS, Fault, Scenario

_AERIAL = Scenario(presets=("aerial",))
# Radios and an IMU as they are at work.
_WORKING = Scenario(
    rest=5, imu_rate=100, gyro_noise=2e-4, accel_noise=2e-3, vibration=3, imu_scale_sigma=0.004,
    gyro_bias_walk=1e-5, accel_bias_walk=2e-4, range_sigma=0.05, range_offset_sigma=0.05,
    range_scale_sigma=0.003, range_step=0.01, multipath=0.05, outliers=0.01, loss=0.03, reach=60)
_ROVER = replace(_WORKING, vehicle="wheeled", streams=("odometry",), stops=0.8,
                 faults=(fault("wheel_spin", every=120),), presets=("wheeled",),
                 settings=(("range.scale_sigma", 0.003),))
_DRONE = replace(_WORKING, range_sigma=0.1, anchor_heights=(0.5, 2.5), presets=("aerial",),
                 settings=(("range.sigma", 0.12),))

SCENARIOS = {
    "aerial": _AERIAL,
    "ground": Scenario("ground", presets=("ground",)),
    "dwm1001": replace(_AERIAL, nearest=4, range_step=0.01),
    "harsh": replace(_AERIAL, rest=0, outliers=0.05,
                     faults=(fault("blackout"), fault("blackout", onset=90))),
    "room": replace(_ROVER, site="room", seconds=240, speed=0.3),
    "rover": replace(_ROVER, seconds=240),  # `_rover` draws the rest
    "offices": replace(_ROVER, site="offices", seconds=480, speed=0.6, reach=16),
    "warehouse": replace(_ROVER, site="warehouse", seconds=720, speed=1.4, nearest=4),
    "tunnel": replace(_ROVER, site="tunnel", seconds=480, speed=1.2, reach=45),
    "campus": replace(_ROVER, site="campus", seconds=2700, speed=3.5, nearest=6,
                      steering="ackermann"),
    "patrol": replace(_ROVER, site="depot", seconds=1800, speed=1.2, nearest=6),
    "homemade": replace(_DRONE, site="yard", size=30, speed=2, range_sigma=0.08, range_offset=0.7,
                        range_offset_sigma=0.3, range_scale_sigma=0.03),
    "level": replace(_DRONE, site="survey", speed=2.5, streams=("height", "gnss"),
                     faults=(fault("gnss_loss"),),
                     settings=(*_DRONE.settings, ("map.origin", ORIGIN))),
    "takeoff": replace(_DRONE, site="pad", size=34, seconds=60, speed=1,
                       streams=("height", "anchor_ranges")),
    "long_flight": replace(_DRONE, site="country", seconds=480, speed=3.5, nearest=8, reach=50),
    "lidar": replace(_DRONE, size=30, anchors=4, imu=False, streams=("odometry",), odometry_3d=True,
                     odometry_scale_sigma=0.002, presets=("odometry_3d",), settings=()),
}

# Where the faults are shown.
_FIELD = replace(_AERIAL, seconds=100, imu_rate=100, range_sigma=0.15)
_HALL = replace(_FIELD, site="hall", speed=1, range_sigma=0.08, presets=("default",))
_CART = replace(_FIELD, vehicle="ground", size=10, anchors=6, anchor_heights=(2, 3),
                range_sigma=0.08, presets=("ground",))
_PLACES = {
    **dict.fromkeys(["wall", "antenna_delay"], _CART),
    **dict.fromkeys(["scale", "latency", "smoothed", "bursts", "bias_step", "gyro_bias_step",
                     "survey_typo", "blackout"], _FIELD),
    "next_room": replace(_HALL, seconds=120),
    "odometry": replace(SCENARIOS["room"], faults=()),
    "rangefinder": replace(_HALL, streams=("rangefinder",)),
    "gnss": replace(SCENARIOS["level"], faults=()),
    "pose": replace(SCENARIOS["room"], seconds=140, streams=("odometry", "pose")),
    "magnetometer": replace(_HALL, streams=("magnetometer",)),
}


def _case(name: str) -> Scenario:
    place = _PLACES.get(name) or _PLACES.get(KINDS[name].stream, _HALL)
    return replace(place, faults=(fault(name),))


CASES = {"clean": _HALL} | {name: _case(name) for name in BASIC_KINDS}
FURTHER_CASES = {name: _case(name) for name in FURTHER_KINDS}
_NAMED = SCENARIOS | CASES | FURTHER_CASES


def _rover(rng: np.random.Generator) -> dict[str, Any]:
    """A robot and a yard as they come. The operator has not measured how the IMU is mounted."""
    size, lowest = rng.uniform(9, 25), rng.choice([0.4, 2.0])
    return {
        "size": size, "anchors": int(rng.integers(4, 7)), "anchor_heights": (lowest, lowest + 0.6),
        "speed": size / 45 * 3 ** rng.random(), "steering": str(rng.choice(STEERINGS)),
        "stops": rng.uniform(0, 2), "reversals": rng.uniform(0, 1), "slope": rng.uniform(0, 0.04),
        "vibration": rng.uniform(3, 30), "surfaces": rng.uniform(1, 10), "mount_known": False,
        "mount_rpy": (*rng.normal(0, 2, 2).tolist(), rng.uniform(-180, 180)),
        "mount_position": tuple(rng.uniform([-0.3, -0.15, 0], [0.4, 0.15, 0.3]).tolist()),
    }


def named(name: str, seed: int = 0, **changes: Any) -> Scenario:
    """One of `SCENARIOS`, or of `CASES` and `FURTHER_CASES`, which show each kind of fault."""
    if name not in _NAMED:
        raise ValueError(f"scenario must be one of {', '.join(_NAMED)}, not {name!r}")
    scenario = replace(_NAMED[name], seed=seed)
    return replace(scenario, **(_rover(scenario.rng(8)) if name == "rover" else {}) | changes)


_SIGNED = {"antenna_delay", "scale", "latency", "next_room", "bias_step", "gyro_bias_step",
           "gyro_clips", "survey_typo", "odometry_jump", "gnss_jump"}
_COME_AND_GO = {"blocked", "silent_anchor", "frozen_imu"}


def _drawn_fault(name: str, scenario: Scenario, rng: np.random.Generator) -> Fault:
    usual, spread = fault(name), 1.5 if KINDS[name].detour else 2.5
    size = usual.size * spread ** rng.uniform(-1, 1)
    one = usual._replace(
        size=float(size * rng.choice([-1, 1])) if name in _SIGNED else size,
        onset=usual.onset and scenario.seconds * rng.uniform(0.15, 0.75),
        length=usual.length * rng.uniform(0.5, 2), anchor=str(rng.integers(1, 5)))
    if name in _COME_AND_GO and rng.random() < 0.5:
        one = one._replace(length=rng.uniform(3, 30))
    if name in ("blocked", "bias_step", "gnss_jump") and rng.random() < 0.4:
        one = one._replace(ramp=rng.uniform(2, 30))
    return one


def drawn(seed: int) -> Scenario:
    """A flight or drive with up to three faults, of drawn sizes, signs, times and anchors."""
    rng = np.random.default_rng([seed, 9])
    places = [
        replace(_HALL, speed=rng.uniform(0.6, 1.6), streams=("rangefinder",) * rng.integers(2)),
        replace(_FIELD, size=rng.uniform(25, 60), anchors=int(rng.integers(5, 11)),
                pattern=str(rng.choice(["wander", "waypoints", "lawnmower"]))),
        replace(_CART, size=rng.uniform(8, 20)),
        replace(SCENARIOS["level"], seconds=120, faults=()),
        named("rover", seed, seconds=180, faults=()),
    ]
    scenario = places[rng.choice(len(places), p=[0.35, 0.3, 0.1, 0.1, 0.15])]
    possible = [name for name, kind in BASIC_KINDS.items() if kind.stream in ("", *scenario.streams)
                and (scenario.site == "hall" or not kind.detour)]
    chosen = rng.choice(possible, rng.choice(4, p=[0.1, 0.5, 0.3, 0.1]), replace=False)
    return replace(scenario, seed=seed, faults=tuple(
        _drawn_fault(name, scenario, rng) for name in possible if name in chosen))
