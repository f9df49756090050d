"""What each autopilot is sent from a parked vehicle, by each route."""

import math
from functools import cache
from types import SimpleNamespace

import numpy as np
import parked
import pytest
from rosbags.highlevel import AnyReader

from roslam_eqf_ros.estimator import Estimator, FaultLog
from roslam_eqf_ros.io.bags.output import OutputBag
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.messages.autopilot import Feed
from roslam_eqf_ros.io.messages.heading import yaw_of
from roslam_eqf_ros.io.messages.outputs import Messages
from roslam_eqf_ros.io.messages.px4 import POSE_FRAME_FRD, POSE_FRAME_NED
from roslam_eqf_ros.io.replay import replay

X, Y, _ = parked.POSITION
NORTH_IS_X, ON_EARTH = "map.north:=0", "map.origin:=[47, 8, 450]"
PRESETS = ["px4_odometry", "mavros_odometry", "ardupilot_odometry"]


@cache
def started(*overrides, told=False, gravity=9.81, fault=""):
    faults = FaultLog()
    estimator = Estimator(load_config(["aerial"], overrides), parked.survey(), faults=faults)
    if told:
        estimator.set_pose(parked.POSITION, parked.YAW)
    replay(parked.samples(5, gravity), estimator)
    if fault:
        faults.note(fault, "")
    return estimator


def sent(preset, estimator, *overrides):
    """PX4's fields or the odometry for MAVROS, and what is missing."""
    messages = Messages(load_config([preset], overrides), lambda _, fields: fields)
    odometry = estimator.odometry()
    if messages.px4_feed:
        return messages.px4_odometry(odometry, estimator), messages.px4_feed.missing
    message = messages.mavros_feed.shape(odometry, estimator)
    assert (messages.own_odometry(odometry, estimator) is None) == (message is None)
    return message, messages.mavros_feed.missing


@pytest.mark.parametrize(("north", "north_east"), [(NORTH_IS_X, (X, -Y)), (ON_EARTH, (Y, X))])
def test_a_position_alone_goes_in_axes_that_face_north_and_with_no_attitude(north, north_east):
    estimator = started(north)
    assert estimator.state == "position_only"
    fields, _ = sent("px4_odometry", estimator)
    assert fields["pose_frame"] == POSE_FRAME_NED
    assert fields["position"][:2] == pytest.approx(north_east, abs=0.2)
    assert np.isnan([*fields["q"], *fields["velocity"]]).all()
    assert np.isfinite([*fields["position"], *fields["position_variance"]]).all()

    odometry, _ = sent("ardupilot_odometry", estimator)
    assert odometry.position[:2] == pytest.approx(north_east[::-1], abs=0.2)
    assert np.isnan(odometry.orientation).all() and np.isfinite(odometry.pose_covariance).all()


@pytest.mark.parametrize(("preset", "map_has", "override", "words"), [
    ("px4_odometry", (), (), "set map.north"),
    ("ardupilot_odometry", (), (), "set map.north"),
    ("mavros_odometry", (NORTH_IS_X,), (), "not safe on this topic"),  # to PX4, which gets FRD
    ("px4_odometry", (ON_EARTH,), ("output.autopilot:=none",), "output.autopilot: none"),
])
def test_without_a_safe_form_nothing_is_sent_and_the_lack_is_named(preset, map_has, override,
                                                                   words):
    message, missing = sent(preset, started(*map_has), *override)
    assert message is None and "the heading is not known" in missing and words in missing


def test_a_whole_pose_stays_in_the_axes_that_the_position_came_in():
    estimator = started(NORTH_IS_X, told=True)
    odometry, _ = sent("ardupilot_odometry", estimator)
    assert odometry.position[:2] == pytest.approx((-Y, X), abs=0.2)
    assert yaw_of(odometry.orientation) == pytest.approx(parked.YAW + math.pi / 2, abs=0.1)
    assert odometry.pose_covariance.diagonal() == pytest.approx(
        estimator.odometry().pose_covariance.diagonal()[[1, 0, 2, 4, 3, 5]])
    assert sent("px4_odometry", started(told=True))[0]["pose_frame"] == POSE_FRAME_FRD
    unturned, _ = sent("mavros_odometry", estimator, "output.autopilot:=none")
    assert unturned.position == estimator.odometry().position


def test_a_north_that_is_found_in_flight_does_not_turn_the_axes():
    real, feed = started(told=True), Feed(load_config(["px4_odometry"]), "px4")
    estimator = SimpleNamespace(state="tracking", status=real.status, origin=None, north=None,
                                upside_down=False, resets=0)
    before = feed.shape(real.odometry(), estimator)
    estimator.north = 0.0
    assert feed.shape(real.odometry(), estimator).position == before.position
    estimator.resets = 1
    assert feed.shape(real.odometry(), estimator).position != before.position


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("override", [(), ("output.autopilot:=none",)])
def test_nothing_is_sent_from_an_imu_that_is_upside_down(preset, override):
    message, missing = sent(preset, started(NORTH_IS_X, told=True, gravity=-9.81), *override)
    assert message is None and "upside down" in missing


def test_the_heading_of_a_turned_imu_is_left_out():
    estimator = started(NORTH_IS_X, told=True, fault="imu_turned")
    assert np.isnan(sent("px4_odometry", estimator)[0]["q"]).all()
    message, missing = sent("mavros_odometry", estimator)
    assert message is None and "imu.mount_rpy" in missing


@pytest.mark.parametrize("preset", PRESETS)
def test_the_presets_hold_everything_back_until_there_is_a_position(preset):
    messages, lost = Messages(load_config([preset]), dict), Estimator(known_map=parked.survey())
    lost.add_imu(*next(parked.samples()))
    assert messages.holds_back(lost) and not messages.holds_back(started())


def test_a_bag_holds_only_what_the_node_would_have_sent(tmp_path):
    config = load_config(["aerial", "px4_odometry", "nav2"], [NORTH_IS_X])
    estimator = Estimator(config, parked.survey(), on_odometry=lambda row: bag.add(row, estimator))
    with OutputBag(tmp_path / "bag", config) as bag:
        replay(parked.samples(5), estimator)
    with AnyReader([tmp_path / "bag"]) as reader:
        counts = {name: topic.msgcount for name, topic in reader.topics.items()}
    assert 100 < counts["/fmu/in/vehicle_visual_odometry"] == counts["/odometry"] < 240
    assert counts["/amcl_pose"] == pytest.approx(counts["/odometry"] / 10, abs=1)


@pytest.mark.parametrize(("gravity", "fault", "is_sent"), [
    (9.81, "", True), (-9.81, "", False), (9.81, "imu_turned", False)])
def test_an_attitude_that_is_known_to_be_wrong_goes_to_no_tf_or_pose(tmp_path, gravity, fault,
                                                                     is_sent):
    estimator = started(NORTH_IS_X, told=True, gravity=gravity, fault=fault)
    with OutputBag(tmp_path / "bag", load_config(["px4_odometry", "nav2"])) as bag:
        bag.add(estimator.odometry(), estimator)
    with AnyReader([tmp_path / "bag"]) as reader:
        assert ("/tf" in reader.topics) == ("/amcl_pose" in reader.topics) == is_sent
