# Nooploop LinkTrack through Porofly/nlink_parser_ros2, with the tag set to Tag_Frame0.
# The anchors are named 0 to 7. Bags of the ROS 1 nlink_parser work too, by record time.
/**:
  ros__parameters:
    range.topics: [nlink_linktrack_tagframe0]
    range.type: nlink_parser_ros2_interfaces/msg/LinktrackTagframe0
    range.distance_field: "dis_arr[]"
    range.anchor_field: index
