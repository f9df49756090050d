"""Scenarios by name, each with the presets and parameters that an operator would choose."""

from dataclasses import replace
from typing import Any

import numpy as np

from .faults import BASIC_KINDS, FURTHER_KINDS, KINDS, OF_THE_IMU, fault
from .scenario import ORIGIN, STEERINGS, Fault, Scenario

CAMPAIGNS = ("basic", "all")  # the kinds of fault that runs are drawn from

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
_FLOOR = replace(_ROVER, seconds=160, size=12, anchors=6, anchor_heights=(2.3, 2.9), speed=0.5,
                 faults=())
_NO_IMU = replace(_FLOOR, seconds=120, imu=False)
_OUTDOORS = replace(_FLOOR, seconds=120, size=30, speed=1, streams=("odometry", "gnss"),
                    settings=(*_ROVER.settings, ("map.origin", ORIGIN)))
_OVER_GROUND = replace(_DRONE, site="yard", seconds=120, size=32, speed=2, streams=("rangefinder",))
_PLACES = {
    **dict.fromkeys(["wall", "antenna_delay"], _CART),
    **dict.fromkeys(["scale", "latency", "smoothed", "bursts", "bias_step", "gyro_bias_step",
                     "survey_typo", "blackout"], _FIELD),
    "next_room": replace(_HALL, seconds=120),
    "odometry": replace(SCENARIOS["room"], faults=()),
    "rangefinder": replace(_HALL, streams=("rangefinder",)),
    "gnss": replace(SCENARIOS["level"], faults=()),
    "pose": replace(SCENARIOS["room"], seconds=140, streams=("odometry", "pose"), faults=()),
    "magnetometer": replace(_HALL, streams=("magnetometer",)),
    **dict.fromkeys(["lift", "platform", "ramp", "mecanum", "dead_wheels", "wheels_backwards"],
                    _FLOOR),
    **dict.fromkeys(["turn_scale", "two_odometries"], _NO_IMU),
    "wheels_swapped": replace(_NO_IMU, surveyed=True),  # with no survey, the map is just mirrored
    **dict.fromkeys(["base_moved", "plain_gnss"], _OUTDOORS),
    "sloping_ground": _OVER_GROUND,
}


def _case(name: str) -> Scenario:
    place = _PLACES.get(name) or _PLACES.get(KINDS[name].stream, _HALL)
    return replace(place, faults=(fault(name),))


CASES = {"clean": _HALL} | {name: _case(name) for name in BASIC_KINDS}
FURTHER_CASES = {name: _case(name) for name in FURTHER_KINDS}
FURTHER_CASES["pose_frame"] = replace(FURTHER_CASES["pose_frame"], surveyed=True)
FURTHER_CASES["mecanum_first"] = replace(_FLOOR, faults=(fault("mecanum", onset=0),))

# Switched on at rest in a survey, as on every day after the first.
_PARKED: dict[str, Any] = {"rest": 23, "seconds": 70, "surveyed": True, "faults": ()}
_ON_THE_FLOOR = replace(_DRONE, site="hall", speed=1, streams=("height",), **_PARKED)
_ON_THE_FIELD = replace(_ON_THE_FLOOR, site="yard", size=50, speed=2)
_WITH_COMPASS = replace(_ON_THE_FIELD, streams=("height", "magnetometer"), faults=(
    fault("bent_field", size=1.5), fault("hard_iron", size=3, onset=23)))  # the motors' field
_ON_THE_CHARGER = replace(SCENARIOS["room"], **_PARKED)
STARTS = {
    "start_hall": _ON_THE_FLOOR,
    "start_field": _ON_THE_FIELD,
    "start_charger": _ON_THE_CHARGER,
    "start_aisle": replace(SCENARIOS["warehouse"], site="aisle", **_PARKED),
    "start_one_wall": replace(_ON_THE_CHARGER, site="one_wall"),
    "start_moved": replace(_ON_THE_FLOOR, faults=(fault("survey_typo", size=2),)),
    "start_blocked": replace(_ON_THE_CHARGER, faults=(fault("blocked", size=1, onset=0),)),
    "start_two_tags": replace(_ON_THE_CHARGER, lever_arms=((0.4, 0, 0), (-0.4, 0, 0))),
    "start_told": replace(_ON_THE_CHARGER, given_pose_error=(0, 0, 0, 0)),
    "start_told_wrong": replace(_ON_THE_CHARGER, given_pose_error=(3, 0, 0, 120)),
    "start_told_turned": replace(_ON_THE_CHARGER, given_pose_error=(0, 0, 0, 120)),
    "start_compass": _WITH_COMPASS,
    "start_compass_wrong": replace(_WITH_COMPASS,
                                   faults=(*_WITH_COMPASS.faults, fault("compass_turned"))),
    "start_listener": replace(_ON_THE_FLOOR, streams=("height", "tdoa"), ranging=False,
                              staggered=True),
    "start_floor_plan": replace(_PLACES["pose"], rest=23, seconds=180,
                                faults=(fault("false_lock"), fault("pose_loss"))),
}
_NAMED = SCENARIOS | CASES | FURTHER_CASES | STARTS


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


def _start(scenario: Scenario, rng: np.random.Generator) -> dict[str, Any]:
    """Any north, and any of the first four anchors for a fault."""
    return {"north": round(rng.uniform(-180, 180), 1), "faults": tuple(
        one._replace(anchor=str(rng.integers(1, 5))) for one in scenario.faults)}


def named(name: str, seed: int = 0, **changes: Any) -> Scenario:
    """One of `SCENARIOS` or `STARTS`, or of `CASES` and `FURTHER_CASES`, which show the faults."""
    if name not in _NAMED:
        raise ValueError(f"scenario must be one of {', '.join(_NAMED)}, not {name!r}")
    scenario = replace(_NAMED[name], seed=seed)
    rng = scenario.rng(8)
    varied = _rover(rng) if name == "rover" else _start(scenario, rng) if name in STARTS else {}
    return replace(scenario, **varied | changes)


_SIGNED = {"antenna_delay", "scale", "latency", "next_room", "bias_step", "gyro_bias_step",
           "gyro_clips", "survey_typo", "odometry_jump", "gnss_jump", "false_lock", "pose_frame",
           "hard_iron", "compass_turned", "lift", "platform", "ramp", "turn_scale", "base_moved",
           "sloping_ground"}
_COME_AND_GO = {"blocked", "silent_anchor", "frozen_imu", "frozen_gyro", "dead_wheels"}
_EARLY_OR_LATE = {"mecanum", "dead_wheels", "turn_scale", "wheels_swapped", "wheels_backwards",
                  "two_odometries", "base_moved", "plain_gnss", "sloping_ground", "pose_frame",
                  "hard_iron", "compass_turned"}
_NARROW = {"turn_scale", "sloping_ground", "compass_turned"}  # much more would be another fault


def _drawn_fault(name: str, scenario: Scenario, rng: np.random.Generator) -> Fault:
    usual, spread = fault(name), 1.5 if KINDS[name].detour or name in _NARROW else 2.5
    size = usual.size * spread ** rng.uniform(-1, 1)
    is_late = rng.random() < 0.5 if name in _EARLY_OR_LATE else usual.onset > 0
    one = usual._replace(
        size=float(size * rng.choice([-1, 1])) if name in _SIGNED else size,
        onset=scenario.seconds * rng.uniform(0.15, 0.75) if is_late else 0.0,
        length=usual.length * rng.uniform(0.5, 2), anchor=str(rng.integers(1, 5)))
    if name in _COME_AND_GO and rng.random() < 0.5:
        one = one._replace(length=rng.uniform(3, 30))
    if name in ("blocked", "bias_step", "gnss_jump") and rng.random() < 0.4:
        one = one._replace(ramp=rng.uniform(2, 30))
    return one


def _basic_place(seed: int, rng: np.random.Generator) -> Scenario:
    places = [
        replace(_HALL, speed=rng.uniform(0.6, 1.6), streams=("rangefinder",) * rng.integers(2)),
        replace(_FIELD, size=rng.uniform(25, 60), anchors=int(rng.integers(5, 11)),
                pattern=str(rng.choice(["wander", "waypoints", "lawnmower"]))),
        replace(_CART, size=rng.uniform(8, 20)),
        replace(SCENARIOS["level"], seconds=120, faults=()),
        named("rover", seed, seconds=180, faults=()),
    ]
    return places[rng.choice(len(places), p=[0.35, 0.3, 0.1, 0.1, 0.15])]


def _any_place(seed: int, rng: np.random.Generator) -> Scenario:
    """Half of them have the wheels and the sensors that the further kinds need."""
    if rng.random() < 0.5:
        return _basic_place(seed, rng)
    places = [_FLOOR, _NO_IMU, _OUTDOORS, _OVER_GROUND, _PLACES["pose"], _PLACES["magnetometer"]]
    return places[rng.choice(len(places), p=[0.35, 0.15, 0.15, 0.15, 0.1, 0.1])]


def _suits(name: str, scenario: Scenario) -> bool:
    kind = KINDS[name]
    if kind.detour:
        return scenario.vehicle == "wheeled" if kind.on_wheels else scenario.site == "hall"
    return kind.stream in ("", *scenario.streams) and (scenario.imu or name not in OF_THE_IMU)


def drawn(seed: int, kinds: str = "basic") -> Scenario:
    """A flight or drive with up to three faults, of drawn sizes, signs, times and anchors.

    `kinds` is `basic`, or `all` for other runs, in which the further kinds are three times as
    likely as the rest, since each suits few vehicles.
    """
    if kinds not in CAMPAIGNS:
        raise ValueError(f"kinds must be one of {', '.join(CAMPAIGNS)}, not {kinds!r}")
    rng, is_basic = np.random.default_rng([seed, 9]), kinds == "basic"
    scenario = (_basic_place if is_basic else _any_place)(seed, rng)
    possible = [name for name in (BASIC_KINDS if is_basic else KINDS) if _suits(name, scenario)]
    weights = np.array([3 if name in FURTHER_KINDS else 1 for name in possible])
    chosen = rng.choice(possible, rng.choice(4, p=[0.1, 0.5, 0.3, 0.1]), replace=False,
                        p=None if is_basic else weights / weights.sum())
    # One manoeuvre on wheels would put the next at another time than its onset.
    surplus = [name for name in chosen if KINDS[name].on_wheels][1:]
    return replace(scenario, seed=seed, faults=tuple(
        _drawn_fault(name, scenario, rng) for name in possible
        if name in chosen and name not in surplus))
