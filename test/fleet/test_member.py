"""Vehicles that share their maps, from samples to output."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import parked
import pytest
from made_maps import map_of, places
from made_shares import share_of

from roslam_eqf_ros import Estimator, Landmark
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.fleets import fleet_of
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.fleet import Member, guests
from roslam_eqf_ros.fleet.payload import encode
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.fleet import replay_together
from roslam_eqf_ros.io.messages.heading import yaw_of
from roslam_eqf_ros.io.replay import feed, replay
from roslam_eqf_ros.merging import Transform, align
from roslam_eqf_ros.types import Reading

SECONDS, CUT_UNTIL = 50, 32
TRUSTED = ("tracking", "converged")
ROVER = load_config(["wheeled"])


class Vehicle:
    def __init__(self, name, config, known_map=()):
        self.rows, self.states = [], []
        self.member = Member(config, known_map, vehicle=name, on_odometry=self.record)

    def record(self, odometry):
        self.rows.append(odometry)
        self.states.append(self.member.state)

    def states_after(self, stamp):
        return {state for row, state in zip(self.rows, self.states, strict=True)
                if row.stamp > stamp}


@cache
def flights():
    return [simulate(one) for one in fleet_of(named("clean", 1, seconds=SECONDS), [0, 0]).values()]


@cache
def met_in_the_air():
    """Two drones map a hall, each in its own frame, before they can hear each other."""
    drones = [Vehicle(f"drone{k}", one.scenario.config()) for k, one in enumerate(flights())]
    replay_together({drone.member: one.samples()
                     for drone, one in zip(drones, flights(), strict=True)},
                    lambda _sender, _receiver, now: now > CUT_UNTIL)
    return drones


def test_two_end_in_one_frame_with_one_counted_jump_and_no_loss_of_the_position():
    drones = met_in_the_air()
    assert sorted(drone.member.resets for drone in drones) == [0, 1]
    to_truth = align(drones[0].member.landmarks(), [
        Landmark(name, place) for name, place in flights()[0].anchors.items()]).transform
    for drone, flight in zip(drones, flights(), strict=True):
        assert drone.member.status().events.get("fleet_frame", 0) == drone.member.resets
        # A new frame voids its goals, so the state asks it to stop for a while.
        untrusted = drone.states_after(CUT_UNTIL * 1e9) - set(TRUSTED)
        assert untrusted == ({"position_only"} if drone.member.resets else set())
        asked = [row.stamp for row, state in zip(drone.rows, drone.states, strict=True)
                 if state == "position_only" and row.stamp > CUT_UNTIL * 1e9]
        assert not asked or np.ptp(asked) == pytest.approx(10e9, abs=0.6e9)
        assert drone.member.status().state in TRUSTED
        assert drone.member.status().converged_at < SECONDS
        last = drone.rows[-1]
        assert math.dist(to_truth.points(np.array(last.position)), flight.positions[-1]) < 0.3
        turn = yaw_of(last.orientation) + to_truth.yaw - yaw_of(flight.orientations[-1])
        assert abs(math.remainder(turn, math.tau)) < 0.1
    ours, theirs = (places(drone.member.landmarks()) for drone in drones)
    assert max(math.dist(ours[name], theirs[name]) for name in ours) < 0.05


def test_a_vehicle_flies_and_shares_exactly_what_it_would_alone():
    drone, flight = max(zip(met_in_the_air(), flights(), strict=True),
                        key=lambda pair: pair[0].member.resets)
    rows = []
    alone = Estimator(flight.scenario.config(), on_odometry=rows.append)
    feed(flight.samples(), alone)
    assert all(ours[:5] == theirs[:5] for ours, theirs in zip(rows, drone.rows, strict=True)
               if ours.stamp < CUT_UNTIL * 1e9)
    assert drone.member.jumps == alone.jumps + 1
    heights = np.median([mark.covariance[2, 2] for mark in alone.landmarks()])
    assert drone.rows[-1].pose_covariance[2, 2] > rows[-1].pose_covariance[2, 2] + 0.8 * heights
    share, = (one for one in drone.member.ledger.shares.values() if one.placement)
    assert all((mark.position == share.claims[mark.anchor].mark.position).all()
               for mark in alone.landmarks())


def test_a_latecomer_keeps_the_frame_and_its_position_as_its_own_map_takes_over():
    flight = flights()[1]
    drone, share = Vehicle("late", flight.scenario.config()), shared(1, flight.anchors)
    for key in range(1, 41):  # so many that its own share is not fused within the flight
        drone.member.receive(encode(share if key == 1 else share_of(key, [])))
    replay_together({drone.member: (one for one in flight.samples() if one.stamp < 35e9)})
    assert drone.member.resets == 1 and drone.states_after(4e9) <= {"position_only", *TRUSTED}
    # The count of a guest would be less, as it starts after the first ranges.
    assert sum(mark.used for mark in drone.member.landmarks()) == (
        drone.member.status().used["range"])
    last = drone.rows[-1]
    assert math.dist(last.position, flight.body_at(np.array([last.stamp]))[0][0]) < 0.3


def shared(key, anchors, date=None):
    """In the frame of the survey."""
    marks = map_of(anchors, key, sigma=0.01, bend=0.01)
    back = align(marks, [Landmark(*item) for item in anchors.items()]).transform
    return share_of(key, back.landmarks(marks), date)


ANCHORS, FAR = places(parked.survey()), {"far": np.array([40.0, 0, 2])}


def switched_on(shares, samples):
    rover = Vehicle("late", ROVER)
    for share in shares:
        rover.member.receive(encode(share))
    replay_together({rover.member: samples})
    return rover


def is_placed(member):
    return member.state == "position_only" and (
        math.dist(member.odometry().position[:2], parked.POSITION[:2]) < 0.2)


def test_a_latecomer_has_its_position_at_rest_from_a_vehicle_with_a_loaded_map():
    early, late = Vehicle("early", ROVER, parked.survey()), Vehicle("late", ROVER)
    replay_together({
        early.member: parked.samples(8),
        late.member: (one for one in parked.samples(8) if one.stamp > parked.EPOCH + 3e9)})
    assert is_placed(late.member) and late.member.resets == 1 and not early.member.resets
    assert [share.vehicle for share in late.member.ledger.shares.values()] == ["early"]
    assert late.member.status().state == "position_only"


def test_a_latecomer_finds_its_site_among_two_with_the_same_ids():
    elsewhere = {name: place * [2.5, 0.6, 1] for name, place in ANCHORS.items()}
    rover = switched_on([shared(1, elsewhere), shared(2, ANCHORS)], parked.samples(10))
    assert is_placed(rover.member) and rover.member.group.vehicles == ["v2"]


def test_the_map_of_a_site_that_is_not_heard_is_not_taken():
    rover = switched_on([shared(1, {f"B{name}": place for name, place in ANCHORS.items()})],
                        parked.samples(3))
    assert rover.member.group is None and rover.member.state == "searching"


def test_the_ids_in_any_stream_say_which_map_to_take(monkeypatch):
    """A tag that only listens has no ranges of its own."""
    def watched(config, known_map, **options):
        taken.append(set(places(known_map)))
        return Estimator(config, known_map, **options)

    taken, listener = [], Vehicle("listener", ROVER).member
    monkeypatch.setattr(guests, "Estimator", watched)
    listener.receive(encode(shared(1, ANCHORS)))
    listener.exchange(0.0)
    assert not taken
    feed([Reading("anchor_ranges", parked.EPOCH, (10.0,), ("1", name)) for name in "23"], listener)
    listener.exchange(0.5)
    assert taken == [set(ANCHORS)]


def test_an_anchor_that_another_found_moved_is_put_right_and_used_again():
    def samples():
        for sample in parked.samples(16):
            if sample.stamp == parked.EPOCH + 4 * 10**9:
                rover.member.receive(encode(shared(2, ANCHORS, date=50)))
            yield sample

    rover = Vehicle("parked", ROVER)
    rover.member.receive(encode(shared(1, ANCHORS | {"3": ANCHORS["3"] + [3, 2, 0]})))
    replay_together({rover.member: samples()})
    mark = next(mark for mark in rover.member.landmarks() if mark.anchor == "3")
    assert math.dist(mark.position, ANCHORS["3"]) < 0.2 and mark.used > 5 * mark.rejected
    assert is_placed(rover.member)
    assert rover.states_after(parked.EPOCH + 4e9) == {"position_only"}


def test_a_given_pose_is_in_the_fleets_frame():
    def samples():
        for sample in parked.samples(8):
            if sample.stamp == parked.EPOCH + 4 * 10**9:
                rover.member.set_pose(parked.POSITION[:2], parked.YAW)
            yield sample

    turned = Transform(2.0, target=np.array([30.0, 5, 1])).landmarks(parked.survey())
    rover, older = Vehicle("rover", ROVER, turned), shared(1, ANCHORS)
    rover.member.receive(encode(older._replace(frame=older.frame._replace(kind=0, founded=-1.0))))
    replay_together({rover.member: samples()})
    assert rover.member.state in TRUSTED and rover.member.resets == 1
    assert yaw_of(rover.rows[-1].orientation) == pytest.approx(parked.YAW, abs=0.1)
    assert math.dist(rover.rows[-1].position[:2], parked.POSITION[:2]) < 0.2


def test_the_one_that_disagrees_is_told_and_the_others_name_it():
    larger = [replace(mark, position=1.04 * mark.position) for mark in parked.survey()]
    maps = {"a": parked.survey(), "b": parked.survey(), "c": larger}
    members = {name: Vehicle(name, ROVER, known).member for name, known in maps.items()}
    replay_together({member: parked.samples(6) for member in members.values()})
    assert "with that of a, b" in members["c"].status().notices["fleet_disagrees"]
    for name in "ab":
        assert members[name].disputes[0].startswith("the map of c disagrees")
        assert "fleet_disagrees" not in members[name].status().events and is_placed(members[name])


def test_anchors_that_leave_the_common_map_are_unsettled_before_they_vanish():
    def states_after(ticks):
        for _ in range(ticks):
            rover.exchange(0.0)
        return [mark.state for mark in rover.landmarks() if mark.anchor == "far"]

    rover, other = Vehicle("rover", ROVER, parked.survey()).member, shared(1, ANCHORS | FAR)
    feed(parked.samples(2), rover)
    rover.receive(encode(other))
    assert states_after(10) == ["settled"]
    rover.receive(encode(other._replace(version=2.0, claims={})))
    assert states_after(2) == ["unsettled"]
    assert states_after(20) == []


def test_a_reset_withdraws_the_share():
    drone = Vehicle("drone", flights()[0].scenario.config()).member
    replay((one for one in flights()[0].samples() if one.stamp < CUT_UNTIL * 1e9), drone)
    drone.exchange(1.0)
    share, = drone.ledger.shares.values()
    drone.reset()
    drone.exchange(2.0, is_last=True)
    assert share.claims and not drone.ledger.shares[share.key].claims
