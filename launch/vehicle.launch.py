"""The estimator on a vehicle, with the DWM1001 driver if a port is given."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from roslam_eqf_ros.ros import launching


def start(context):
    arguments = context.launch_configurations
    overrides = launching.topic_overrides(context)
    for argument, parameter in (("map", "map.load_from"), ("save_to", "map.save_to")):
        if arguments[argument]:
            overrides[parameter] = arguments[argument]
    nodes = launching.estimator_and_rviz(context, overrides)
    if not arguments["port"]:
        return nodes
    topic = launching.read_config(context, overrides)["range.topics"][0]
    return [*nodes, launching.node("dwm1001_node", parameters=[{"port": arguments["port"]}],
                                   remappings=[("ranges", topic)])]


def generate_launch_description():
    return LaunchDescription([
        *launching.declare_arguments(rviz=False),
        DeclareLaunchArgument("port", default_value="",
                              description="Serial port of a DWM1001 tag. Starts its driver."),
        DeclareLaunchArgument("map", default_value="", description="Map to localise in."),
        DeclareLaunchArgument("save_to", default_value="", description="Folder for the map."),
        OpaqueFunction(function=start),
    ])
