"""Nodes that share a map over DDS."""

import math

import parked
from ros_harness import standard, values_of

pytest_plugins = ["ros_harness"]


def test_a_node_gets_its_position_from_the_map_of_one_that_has_gone(ros, tmp_path):
    def start(name, *overrides):
        sensors = standard(*ros.inputs(f"{name}/"))
        return sensors, ros.start(f"fleet.topic:=/{ros.name}/maps", *overrides, files=["wheeled"],
                                  within=name)

    def entry(name, part):
        return ros.latest(part, f"{name}/eqf_node")

    from std_msgs.msg import UInt8MultiArray

    stranger = ros.publisher("std_msgs/UInt8MultiArray", "maps")
    odometry = ros.listen("nav_msgs/Odometry", "late/odometry")
    sensors, first = start("first", f"map.load_from:={parked.write_survey(tmp_path)}")
    start("relay", "search.enabled:=false")
    parked.play_until(ros, parked.samples(), sensors,
                      lambda: entry("relay", "fleet").get("shares") == "1")
    first.stop()

    sensors, late = start("late")
    stranger.publish(UInt8MultiArray(data=list(b"no map")))
    parked.play_until(ros, parked.samples(), sensors,
                      lambda: entry("late", "estimator").get("state") == "position_only")
    assert math.dist(values_of(odometry[-1].pose.pose.position)[:2], parked.POSITION[:2]) < 0.3
    assert ros.diagnostic("fleet", lambda one: one["vehicles"], "late/eqf_node")[
        "vehicles"] == f"/{ros.name}/first/eqf_node"
    assert entry("late", "estimator")["dropped.fleet_bad_payload"] == "1"
    late.stop()
