"""A node whose IMU has stopped must not go on saying that all is well."""

import math

import pytest
from ros_harness import EPOCH, standard

from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.io.maps import write_map
from roslam_eqf_ros.types import ImuSample, Landmark

pytest_plugins = ["ros_harness"]


@pytest.mark.parametrize(("sends_nan", "cause"), [(False, "no usable IMU data"), (True, "invalid")])
def test_it_is_lost_while_the_imu_is_silent_or_invalid(ros, tmp_path, sends_nan, cause):
    flight = simulate(Scenario(seconds=300, imu_rate=50, size=25, start=EPOCH))
    write_map(tmp_path, [Landmark(*item) for item in flight.anchors.items()])
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    node = ros.start(f"map.load_from:={tmp_path}", files=["aerial"])
    samples = flight.samples()

    def fly_until_converged():
        while ros.latest("estimator")["state"] != "converged":
            ros.feed([next(samples) for _ in range(200)], publish, odometry, node)

    fly_until_converged()
    publish(last := next(sample for sample in samples if isinstance(sample, ImuSample)))

    def is_lost():
        if sends_nan:
            publish(last._replace(accel=(math.nan,) * 3))
        entry = ros.latest("estimator")
        return entry["state"] == "lost" and cause in entry["message"] and entry

    entry = ros.until(is_lost)
    assert entry["level"] == ros.latest("inputs")["level"] == 2 and not entry["bound.horizontal"]
    fly_until_converged()
