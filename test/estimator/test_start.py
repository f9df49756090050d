"""Switching on in a known map: the position at once, and the heading as soon as anything has it."""

import math
from functools import cache

import numpy as np
import pytest
from flights import S, is_range
from scipy.spatial.transform import Rotation

from roslam_eqf_ros import Config, ConfigError, Estimator, Landmark
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.io.replay import feed
from roslam_eqf_ros.types import Reading

MOVES_OFF = 6  # s


@cache
def rover(**changes):
    return simulate(named("room", 3, **{"seconds": 24, "rest": MOVES_OFF, "faults": (), **changes}))


@cache
def drone(**changes):
    return simulate(named("clean", 3, **{"seconds": 24, "rest": MOVES_OFF, **changes}))


def true_yaw(simulation, row=0):
    return Rotation.from_quat(simulation.orientations[row]).as_euler("ZYX")[0]


def start_pose(simulation, east=0.0, turn=0.0):
    x, y, z = simulation.positions[0]
    return [x + east, y, z, math.degrees(true_yaw(simulation)) + turn]


class Start:
    """Runs in the true map, or in `survey`, and keeps each output with its state and its error."""

    def __init__(self, simulation, parameters=None, survey=None, samples=None, until=math.inf):
        self.simulation, self.rows, self.states = simulation, [], []
        known = simulation.anchors if survey is None else survey
        self.estimator = Estimator(simulation.scenario.config().replace(parameters or {}),
                                   [Landmark(*item) for item in known.items()],
                                   on_odometry=self._record)
        self.samples = list(samples or simulation.samples())
        self.fed_until = 0
        self.run(until)

    def run(self, until):
        feed((s for s in self.samples if self.fed_until * S <= s.stamp < until * S), self.estimator)
        self.fed_until = until
        return self

    def _record(self, odometry):
        self.rows.append(odometry)
        self.states.append(self.estimator.state)

    def during(self, start, end):
        return [index for index, row in enumerate(self.rows) if start * S <= row.stamp < end * S]

    def states_in(self, start, end):
        return {self.states[index] for index in self.during(start, end)}

    def errors(self, start, end):
        """The position's, its published variances, and the heading's."""
        rows = [self.rows[index] for index in self.during(start, end)]
        true = np.searchsorted(self.simulation.imu_stamps, [row.stamp for row in rows])
        turns = (Rotation.from_quat([row.orientation for row in rows])
                 * Rotation.from_quat(self.simulation.orientations[true]).inv())
        return (np.array([row.position for row in rows]) - self.simulation.positions[true],
                np.array([row.pose_covariance.diagonal()[:3] for row in rows]),
                np.abs(turns.as_euler("ZYX")[:, 0]))

    def assert_position_good(self, start, end, within=0.35):
        errors, variances, _ = self.errors(start, end)
        assert np.hypot(*errors[:, :2].T).max() < within
        assert ((errors[:, :2] ** 2).sum(1) < 9 * variances[:, :2].sum(1)).all()
        assert (errors[:, 2] ** 2 < 9 * variances[:, 2]).all()

    @property
    def status(self):
        return self.estimator.status()


@pytest.mark.parametrize("vehicle", [rover, drone])
def test_the_position_comes_at_rest_and_does_not_jump_when_motion_gives_the_heading(vehicle):
    start = Start(vehicle())
    assert start.states_in(1.5, MOVES_OFF) == {"position_only"}
    assert start.states_in(1.5, 24) <= {"position_only", "tracking", "converged"}
    assert start.status.converged
    start.assert_position_good(1.5, 24)
    assert start.errors(22, 24)[2].max() < 0.15
    first = start.states.index("converged")
    places = np.array([row.position[:2] for row in start.rows[first - 3 : first + 3]])
    assert np.abs(np.diff(places, 2, axis=0)).max() < 0.03


def test_an_unknown_heading_is_steady_and_published_as_unknown():
    start = Start(rover(), until=MOVES_OFF)
    assert np.ptp(start.errors(0, MOVES_OFF)[2]) < 0.02
    assert start.rows[-1].pose_covariance[5, 5] > 3
    assert start.rows[-1].pose_covariance[3, 3] < 0.1**2


def test_the_position_comes_in_flight_too():
    start = Start(drone(rest=0), until=4)
    assert "lost" not in start.states_in(2.5, 4)
    start.assert_position_good(2.5, 4)


def test_the_position_is_found_anywhere_in_a_large_map():
    simulation = rover()
    far = {f"far{n}": np.array([100.0 + 15 * (n % 20), 15.0 * (n // 20), 3]) for n in range(400)}
    start = Start(simulation, survey=far | simulation.anchors, until=3)
    assert start.status.state == "position_only"
    start.assert_position_good(1.5, 3)


def with_bias(simulation, anchor, bias):
    return [s._replace(distance=s.distance + bias) if is_range(s, anchor) else s
            for s in simulation.samples()]


@pytest.mark.parametrize("bias", [1.5, 2.5, -1.5])
def test_one_faulty_anchor_does_not_move_the_position(bias):
    start = Start(drone(), samples=with_bias(drone(), "3", bias), until=4)
    assert start.states_in(1.5, 4) == {"position_only"}
    start.assert_position_good(1.5, 4, within=0.25)


def test_no_anchor_is_blamed_where_blaming_another_fits_as_well():
    """With anchor 3 blocked, a place 2 m higher and 1 m aside would give these ranges too."""
    start = Start(drone(), samples=with_bias(drone(), "1", -1.5), until=4)
    assert start.states_in(0, 4) == {"lost"}
    assert "too few are heard to tell which" in start.status.reason


@pytest.mark.parametrize("anchor", "1234")
def test_a_blocked_anchor_among_four_is_covered_or_refused(anchor):
    start = Start(rover(), samples=with_bias(rover(), anchor, 1), until=4)
    start.assert_position_good(1.5, 4, within=math.inf)


def along_one_wall(simulation):
    """Anchors in a line, and the samples with their ranges."""
    wall = {name: np.array([3.0 * int(name), -2.0, 2.2]) for name in simulation.anchors}
    return wall, [s._replace(distance=math.dist(simulation.positions[0], wall[s.anchor])
                             + 0.03 * math.sin(s.stamp)) if is_range(s) else s
                  for s in simulation.samples()]


def test_no_side_is_picked_that_the_anchors_leave_open():
    wall, samples = along_one_wall(rover())
    start = Start(rover(), survey=wall, samples=samples, until=MOVES_OFF)
    assert start.states_in(0, MOVES_OFF) == {"lost"}
    assert "either side" in start.status.reason


def test_a_given_pose_picks_that_side():
    wall, samples = along_one_wall(rover())
    start = Start(rover(), {"start.pose": start_pose(rover())}, wall, samples, MOVES_OFF)
    assert start.states_in(1.5, MOVES_OFF) == {"tracking"}
    start.assert_position_good(1.5, MOVES_OFF, within=0.8)


def test_three_anchors_give_no_position_as_they_cannot_show_a_fault():
    samples = [s for s in rover().samples() if not is_range(s, "1")]
    status = Start(rover(), samples=samples, until=3).status
    assert status.state == "lost" and "are heard: 3," in status.reason


def test_the_map_of_another_site_gives_no_position():
    survey = {name: place * [2.5, 0.4, 1] for name, place in drone().anchors.items()}
    assert Start(drone(), survey=survey, until=4).states_in(0, 4) == {"lost"}


def test_two_tags_give_the_heading_at_rest():
    start = Start(rover(lever_arms=((0.4, 0, 0), (-0.4, 0, 0))), until=MOVES_OFF)
    assert start.status.state in ("tracking", "converged")
    assert start.errors(MOVES_OFF - 1, MOVES_OFF)[2].max() < 0.3


def test_a_tag_off_the_axis_widens_the_position_while_the_heading_is_unknown():
    start = Start(rover(lever_arms=((0.8, 0, 0),)), until=4)
    start.assert_position_good(1.5, 4, within=2)


def test_a_given_pose_gives_the_heading_at_once():
    start = Start(rover(), {"start.pose": start_pose(rover(), 0.3, 4)}, until=14)
    assert start.states_in(1.5, 14) <= {"tracking", "converged"}
    assert start.errors(1.5, 14)[2].max() < 0.25
    assert "given_pose_refuted" not in start.status.events


def test_the_ranges_refute_a_given_pose_that_is_elsewhere():
    start = Start(rover(), {"start.pose": start_pose(rover(), 3, 120)}, until=MOVES_OFF)
    assert start.states_in(1.5, MOVES_OFF) == {"position_only"}
    assert "refute the given pose" in start.status.notices["given_pose_refuted"]
    start.assert_position_good(1.5, MOVES_OFF)


def test_motion_refutes_a_given_heading_and_the_position_never_suffers():
    start = Start(rover(), {"start.pose": start_pose(rover(), turn=170)}, until=16)
    assert "the motion shows a heading" in start.status.notices["given_pose_refuted"]
    start.assert_position_good(1.5, 16)
    assert start.errors(15, 16)[2].max() < 0.25


def test_a_pose_can_be_given_while_running_and_is_counted_as_a_jump():
    start = Start(rover(), until=3)
    jumps = start.estimator.jumps
    start.estimator.set_pose(rover().positions[0][:2], true_yaw(rover()))
    start.run(5)
    assert start.status.state == "tracking" and start.estimator.jumps > jumps
    assert start.errors(4.5, 5)[2].max() < 0.02


def test_a_pose_that_is_given_to_a_trusted_estimate_changes_nothing():
    start = Start(drone(), until=22)
    start.estimator.set_pose((40, 40), 0)
    assert start.run(24).states_in(22, 24) == {"converged"}
    assert "given_pose_refuted" in start.status.events


def test_with_no_map_a_given_pose_places_the_new_one():
    start = Start(rover(), {"start.pose": [500, -20, 3, 90]}, survey={}, until=0.2)
    assert start.rows[0].position == pytest.approx((500, -20, 3), abs=1e-3)
    assert Rotation.from_quat(start.rows[0].orientation).as_euler("ZYX")[0] == pytest.approx(
        math.pi / 2, abs=1e-3)
    start.estimator.set_pose((0, 0), 0)
    assert "no map yet" in start.status.notices["given_pose_unused"]


def test_a_bad_pose_is_refused():
    with pytest.raises(ConfigError, match="start.pose must hold"):
        Config({"start.pose": [1, 2, 3]})
    for arguments in (((1,), 0), ((1, math.nan), 0), ((1, 2), 0, 0)):
        with pytest.raises(ValueError, match="a pose takes"):
            Estimator().set_pose(*arguments)


def with_readings(simulation, stream, values):
    """`values` is a function of the time, the position and the attitude."""
    readings = [Reading(stream, int(stamp), tuple(values(stamp / S, place, Rotation.from_quat(q))))
                for stamp, place, q in zip(simulation.imu_stamps[::10], simulation.positions[::10],
                                           simulation.orientations[::10], strict=True)]
    return sorted([*simulation.samples(), *readings], key=lambda sample: sample.stamp)


def with_compass(simulation, north, extra=lambda place: 0.0, offset=(0, 0, 0)):
    field = Rotation.from_euler("z", north, degrees=True).apply([20.0, 0, -44])
    return with_readings(simulation, "magnetometer", lambda _, place, attitude: 1e-6 * (
        attitude.inv().apply(field + extra(place)) + offset))


def test_a_compass_gives_the_heading_at_rest():
    start = Start(drone(), {"map.north": 130}, samples=with_compass(drone(), 130), until=4)
    assert start.status.state == "tracking" and "compass" in start.status.reason
    assert start.errors(3, 4)[2].max() < 0.15
    assert start.estimator.north == pytest.approx(math.radians(130))


def test_a_field_that_is_not_the_earths_gives_no_heading():
    samples = with_compass(drone(), 130, lambda _: np.array([60.0, 0, -30]))
    status = Start(drone(), {"map.north": 130}, samples=samples, until=4).status
    assert status.state == "position_only" and status.dropped["magnetometer_outlier"]


def test_motion_refutes_a_wrong_compass():
    start = Start(drone(), {"map.north": 10}, samples=with_compass(drone(), 130))
    assert "compass_refuted" in start.status.events and start.status.converged
    start.assert_position_good(1.5, 24)


def test_north_and_the_offset_are_learnt_and_the_map_carries_north():
    simulation = rover(seconds=70, speed=0.6)
    start = Start(simulation, samples=with_compass(simulation, -50, offset=(25, -10, 0)))
    assert math.degrees(start.estimator.north) == pytest.approx(-50, abs=5)
    assert {mark.north for mark in start.estimator.landmarks()} == {start.estimator.north}
    assert start.status.cures["magnetometer.offset"][:2] == pytest.approx([25, -10], abs=3)
    again = Estimator(Config(), start.estimator.landmarks())
    assert again.north == start.estimator.north


def test_a_bent_field_gives_the_map_no_north():
    simulation = rover(seconds=45, speed=0.6)
    start = Start(simulation, samples=with_compass(simulation, 0, lambda at: 12 * np.sin(2 * at)))
    assert start.estimator.north is None and "magnetometer_bent" in start.status.events


def with_poses(simulation, until=math.inf, off=lambda time: 0.0):
    samples = with_readings(simulation, "pose", lambda time, place, attitude: (
        *place + [off(time), 0, 0], *attitude.as_quat(), 0.05, 0.02))
    return [s for s in samples if not (isinstance(s, Reading) and s.stream == "pose"
                                       and s.stamp > until * S)]


def test_a_pose_input_places_the_map_and_survives_a_false_lock_and_its_own_end():
    simulation = rover(seconds=90, speed=0.6)
    start = Start(simulation, survey={},
                  samples=with_poses(simulation, 70, lambda time: 2.0 * (20 < time < 24)))
    assert start.states_in(2, 90) <= {"tracking", "converged"} and start.status.converged
    start.assert_position_good(2, 90, within=0.3)
    assert start.estimator.origin is None
    for mark in start.estimator.landmarks():
        assert math.dist(mark.position[:2], simulation.anchors[mark.anchor][:2]) < 0.3


def test_in_a_known_map_a_pose_input_is_a_given_pose():
    start = Start(rover(), samples=with_poses(rover()), until=2)
    assert start.status.state == "tracking" and start.errors(1.5, 2)[2].max() < 0.05


def test_a_new_map_takes_the_frame_of_the_first_kind_of_fix():
    estimator = Estimator()
    estimator.add("pose", 1, (0, 0, 0, 0, 0, 0, 1, 0.1, 0.1))
    estimator.add("gnss", 2, (47, 8, 400, 0.1, 0.1))
    assert "frame of the pose input" in estimator.status().notices["gnss_unused"]


def test_a_rover_under_four_high_anchors_takes_the_map_s_zero_for_its_floor():
    aisle = simulate(named("start_aisle", 1002, seconds=4))
    assert Start(aisle).estimator.state == "position_only"
    # With the floor elsewhere, it cannot rule out that it is higher and one anchor is blocked.
    raised = {name: place + [0, 0, 20] for name, place in aisle.anchors.items()}
    assert Start(aisle, survey=raised).estimator.state == "lost"
