"""What the launch files share."""

import json
from collections.abc import Mapping
from typing import Any

from ament_index_python.packages import get_packages_with_prefixes
from launch.actions import DeclareLaunchArgument, LogInfo, Shutdown
from launch.conditions import IfCondition
from launch.launch_context import LaunchContext
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from ..io.config import load_config, preset_folder
from ..io.messages.outputs import frame_name
from ..parameters import Config

PACKAGE = "roslam_eqf_ros"


def declare_arguments(rviz: bool) -> list[DeclareLaunchArgument]:
    return [DeclareLaunchArgument(name, default_value=default, description=text)
            for name, default, text in (
        ("config", "", "Parameter files or presets, separated by commas. Later files win."),
        ("namespace", "", "Namespace of the topics, and prefix of the frames."),
        ("tf_in_namespace", "false",
         "Move /tf into the namespace, as Nav2 does. The frames then have no prefix."),
        ("imu_topic", "", "IMU topic, in place of the config's."),
        ("range_topics", "", "Range topics, separated by commas, in place of the config's."),
        ("rviz", str(rviz).lower(), "Start RViz 2."),
    )]


def declare_rate() -> DeclareLaunchArgument:
    return DeclareLaunchArgument("rate", default_value="1", description="Multiple of real time.")


def listed(context: LaunchContext, name: str) -> list[str]:
    return [item.strip() for item in context.launch_configurations[name].split(",") if item.strip()]


def _is_on(context: LaunchContext, name: str) -> bool:
    return IfCondition(LaunchConfiguration(name)).evaluate(context)


def topic_overrides(context: LaunchContext) -> dict[str, Any]:
    """The parameters that the common arguments set."""
    values = {"imu.topic": context.launch_configurations["imu_topic"],
              "range.topics": listed(context, "range_topics")}
    if _is_on(context, "tf_in_namespace"):
        config = read_config(context, {})
        values |= {name: frame_name(config[name], "")
                   for name in ("frames.map", "frames.odom", "frames.body")}
    return {name: value for name, value in values.items() if value}


def parameter_arguments(file_flag: str, context: LaunchContext,
                        overrides: Mapping[str, Any]) -> list[str]:
    """Files come first, so that launch arguments win over them."""
    pairs = [(file_flag, file) for file in listed(context, "config")]
    pairs += [("-p", f"{name}:={json.dumps(value)}") for name, value in overrides.items()]
    return [word for pair in pairs for word in pair]


def read_config(context: LaunchContext, overrides: Mapping[str, Any]) -> Config:
    return load_config(listed(context, "config")).replace(overrides)


def node(executable: str, package: str = PACKAGE, **options: Any) -> Node:
    return Node(package=package, executable=executable, output="screen",
                namespace=LaunchConfiguration("namespace"), **options)


def tf_remappings(context: LaunchContext) -> list[tuple[str, str]]:
    moved = [("/tf", "tf"), ("/tf_static", "tf_static")]
    return moved if _is_on(context, "tf_in_namespace") else []


def starts_rviz(context: LaunchContext) -> bool:
    """RViz is no dependency of the package, since a vehicle has no screen."""
    return _is_on(context, "rviz") and "rviz2" in get_packages_with_prefixes()


def estimator_and_rviz(context: LaunchContext, overrides: Mapping[str, Any]) -> list[Any]:
    arguments = parameter_arguments("--params-file", context, overrides)
    tf = tf_remappings(context)
    nodes = [node("eqf_node", ros_arguments=arguments, remappings=tf, on_exit=Shutdown())]
    if starts_rviz(context):
        config = read_config(context, overrides)
        frame = frame_name(config["frames.map"], context.launch_configurations["namespace"])
        nodes.append(node("rviz2", "rviz2",
                          arguments=["-d", str(preset_folder() / "roslam_eqf.rviz"), "-f", frame],
                          remappings=[("odometry", config["output.odometry_topic"]), *tf]))
    elif _is_on(context, "rviz"):
        nodes.append(LogInfo(msg="The package rviz2 is not installed; running without RViz."))
    return nodes
