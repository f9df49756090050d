# Nooploop LinkTrack through Porofly/nlink_parser_ros2, with the tag set to Node_Frame3.
# Bags of the ROS 1 nlink_parser work too, by record time.
/**:
  ros__parameters:
    range.topics: [nlink_linktrack_nodeframe3]
    range.type: nlink_parser_ros2_interfaces/msg/LinktrackNodeframe3
    range.distance_field: "nodes[].dis"
    range.anchor_field: "nodes[].id"
