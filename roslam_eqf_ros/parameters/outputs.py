"""Parameters for what the node publishes and saves."""

from ..spec import Parameter

TABLE: tuple[Parameter, ...] = (
    Parameter("map.load_from", "", "Map file to localise in: saved, or surveyed `anchor,x,y,z`.",
              live=True),
    Parameter("map.save_to", "", "Folder in which the node writes `landmarks.csv`.", live=True),
    Parameter("map.save_period", 30.0, "Time between saves. 0 saves on request and at exit only.",
              "s", (0, 86400), live=True),
    Parameter("start.pose_file", "",
              "File in which the node keeps its pose, to be the given pose of its next start in a "
              "loaded map. Empty for none."),
    Parameter("fleet.topic", "",
              "Topic on which the vehicles of a site share their maps, such as `/fleet/maps`. "
              "Empty for none."),
    Parameter("frames.map", "{ns}/map", "Frame of the map. `{ns}` is the node's namespace."),
    Parameter("frames.odom", "{ns}/odom", "Frame that drifts, and never jumps."),
    Parameter("frames.body", "{ns}/base_link", "Frame of the vehicle."),
    Parameter("output.tf", "map_to_body",
              "The transform to broadcast. Use `map_to_odom` where another source owns `odom`. "
              "`map_to_odom_to_body` gives both links, and the topic `odometry_continuous`.",
              choices=("map_to_body", "map_to_odom", "map_to_odom_to_body", "none")),
    Parameter("output.tf_lead", 0.0,
              "How far ahead `map_to_odom` is stamped, so that a look-up of now need not wait.",
              "s", (0, 10)),
    Parameter("output.tf_planar", False,
              "Give the links of `odom` no height, roll or pitch. With `map_to_odom`, also hold "
              "the yaw while the heading is not known."),
    Parameter("output.odometry_topic", "odometry", "Topic of the odometry."),
    Parameter("output.pose_topic", "",
              "Topic of a latched `geometry_msgs/PoseWithCovarianceStamped`, like AMCL's. Empty "
              "for none."),
    Parameter("output.autopilot", "none",
              "Publish only while the position is good, and in a form that this autopilot fuses "
              "safely.", choices=("none", "px4", "ardupilot")),
    Parameter("output.px4_topic", "",
              "Topic of a `px4_msgs/VehicleOdometry` beside the odometry. Empty for none."),
    Parameter("output.path_length", 1000, "Most poses in `path`. 0 publishes no path.",
              "", (0, 20000)),
    Parameter("lifecycle", False,
              "Be a managed node, which publishes its pose only once it has been activated."),
    Parameter("executor", "auto",
              "`auto` takes messages straight from rclpy's wait set; `stock` uses its executor.",
              choices=("auto", "stock")),
)
