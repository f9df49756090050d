"""A recording through the live estimator."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown

from roslam_eqf_ros.io.playback import played_inputs, with_recorded_streams
from roslam_eqf_ros.ros import launching


def start(context):
    arguments = context.launch_configurations
    topics = launching.topic_overrides(context)
    config = with_recorded_streams(arguments["bag"], launching.read_config(context, topics))
    is_watched = launching.starts_rviz(context)

    def on_player_exit(event, _):
        """Leave a finished map up for whoever is looking at it."""
        return None if is_watched and event.returncode == 0 else Shutdown()

    overrides = topics | played_inputs(config)
    if arguments["map"]:
        overrides["map.load_from"] = arguments["map"]
    play = ["play", arguments["bag"], "--rate", arguments["rate"],
            *launching.parameter_arguments("--config", context, topics)]
    return [
        *launching.estimator_and_rviz(context, overrides),
        launching.node("roslam-eqf", on_exit=on_player_exit, arguments=play,
                       remappings=launching.tf_remappings(context)),
    ]


def generate_launch_description():
    return LaunchDescription([
        DeclareLaunchArgument("bag", description="A ROS 1 or ROS 2 bag, or a CSV folder."),
        DeclareLaunchArgument("map", default_value="", description="Map to localise in."),
        *launching.declare_arguments(rviz=True), launching.declare_rate(),
        OpaqueFunction(function=start),
    ])
