# DWM1001 through ctu-vras/dwm1001_ros. Its topic holds the id of the tag, as in
# /uwb/ID_5772/distances: give that to the node as range.topics. `run` finds it by its type.
/**:
  ros__parameters:
    range.type: dwm1001_ros_interfaces/msg/UWBMeas
    range.distance_field: "measurements[].dist"
    range.anchor_field: "measurements[].id"
    range.stamp: arrival  # the message has no header
