"""Parameter files as people write them, and changes while the node runs."""

import pytest
from ros_harness import EPOCH, PATIENCE, standard

from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.estimator import FaultLog
from roslam_eqf_ros.io.config import load_config, preset_folder, write_parameters
from roslam_eqf_ros.parameters import PARAMETERS, Config

pytest_plugins = ["ros_harness"]


@pytest.fixture
def settings(ros, tmp_path):
    """Reads a file and overrides as a node called probe would; gives the config and the notices."""
    from roslam_eqf_ros.ros.settings import read_settings

    def read(text, *overrides):
        (path := tmp_path / "params.yaml").write_text(text.replace("NS", ros.name))
        notices = []
        sources = [("--params-file", str(path)), *(("-p", override) for override in overrides)]
        return read_settings(ros.node, sources, FaultLog(notices.append)), "".join(notices)

    return read


def section(node, *lines):
    return f"{node}:\n  ros__parameters:\n" + "".join(f"    {line}\n" for line in lines)


@pytest.mark.parametrize("name", ["/**", "/NS/probe", "/**/probe", "/*/probe", "NS/probe"])
def test_a_section_applies_by_the_rules_of_ros(settings, name):
    config, notices = settings(section(name, "range.sigma: 0.3")
                               + section("/uav2/probe", "range.sigma: 0.4", "gravity: 9.7"))
    assert (config, notices) == (Config({"range.sigma": 0.3}), "")


def test_a_lone_section_under_another_name_is_used_with_a_warning(settings):
    config, notices = settings(section("slam", "range.sigma: 0.3") + section("camera", "fps: 30"))
    assert config["range.sigma"] == 0.3 and "slam" in notices and "/**" in notices


def test_sections_of_other_vehicles_are_ignored_with_a_warning(settings):
    config, notices = settings(section("/uav1/probe", "gravity: 9") + section("/b/c", "gravity: 8"))
    assert config == Config() and "ignoring it" in notices


def test_misspelt_keys_are_named_with_the_nearest(settings):
    config, notices = settings(section("/**", "range.sigam: 0.3", "gravity: 9.8"), "filtre:=ekf")
    assert config == Config({"gravity": 9.8})
    assert "line 3: unknown parameter range.sigam; the nearest valid one is range.sigma" in notices
    assert "filtre; the nearest valid one is filter" in notices


def test_later_sources_win_and_other_nodes_overrides_do_not(settings):
    config, _ = settings(section("/**", "gravity: 9.1", "range.sigma: 0.3"),
                         "probe:gravity:=9.2", "other:range.sigma:=0.5")
    assert config == Config({"gravity": 9.2, "range.sigma": 0.3})


def test_the_files_that_launch_and_run_write_are_read(ros, settings, tmp_path):
    config, _ = settings(section("/**", "range.lever_arm: !!python/tuple", "- 0.1", "- 0.0",
                                 "- 0.2", "use_sim_time: true"))
    assert config["range.lever_arm"] == (0.1, 0, 0.2)
    assert ros.node.get_parameter("use_sim_time").value is True
    for preset in preset_folder().glob("*.yaml"):
        write_parameters(tmp_path / "effective.yaml", expected := load_config([preset]))
        assert settings((tmp_path / "effective.yaml").read_text()) == (expected, "")
        assert settings(preset.read_text()) == (expected, "")


def test_parameters_are_described_and_checked_while_running(ros, tmp_path):
    from rcl_interfaces.srv import DescribeParameters, GetParameters

    change = ros.set_parameter

    def get(name):
        return ros.call(GetParameters, "eqf_node/get_parameters", names=[name]).values[0]

    (file := tmp_path / "loose.yaml").write_text(section(
        "/**", "output: {rate: 30}", "imu.gyro_noise: 1e-3", "range.lever_arm: [0, 0.1, 0]",
        "range.tag_ids: []", "range.anchor_ids: [1151, 0123, 022E, 5E10]", "search.enabled: false"))
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    node = ros.start(files=[file])
    assert get("output.rate").double_value == 30
    assert get("range.anchor_ids").string_array_value == ["1151", "0123", "022E", "5E10"]
    described = ros.call(DescribeParameters, "eqf_node/describe_parameters", names=[*PARAMETERS])
    for descriptor, parameter in zip(described.descriptors, PARAMETERS.values(), strict=True):
        assert descriptor.description.startswith(parameter.description)
        limits = [*descriptor.floating_point_range, *descriptor.integer_range]
        assert [(r.from_value, r.to_value) for r in limits] == [parameter.limits][:bool(limits)]
        assert bool(limits) == bool(parameter.limits)

    for name, value in (("range.sigma", -1.0), ("range.sigma", float("nan")), ("range.sigma", 99),
                        ("imu.accel_noise", "loud"), ("filter", "ekf")):
        result = change(name, value)
        assert not result.successful and name in result.reason
    assert change("imu.gyro_noise", 1).successful and change("use_sim_time", True).successful
    ros.feed(simulate(Scenario(seconds=2, imu_rate=100, start=EPOCH)).samples(), publish, odometry)
    assert odometry[-1].twist.covariance[35] == pytest.approx(1**2 * 100, rel=0.1)
    assert change("use_sim_time", False).successful and change("range.sigma", 0.3).successful
    node.stop()


@pytest.mark.parametrize(("override", "cause"), [
    ("range.sigma:=-1", "range.sigma must be between"),
    ("range.type:=radio/Absent", "range.type is radio/msg/Absent, which is not installed"),
    ("imu.topic:=no good", "imu.topic: 'no good' is not a valid topic name"),
    ("map.load_from:=absent.csv", "cannot read absent.csv"),
])
def test_a_bad_setting_stops_the_node_with_its_cause(ros, override, cause):
    node = ros.start(override, wait=False)
    assert node.wait(PATIENCE) == 2
    assert cause in node.log and "Traceback" not in node.log
