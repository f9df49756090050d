# DWM1001 through elontu/dwm1001_ros2, with the default namespace and frame_id of that driver.
/**:
  ros__parameters:
    range.topics: [/dwm1001/dwm1001/uwb_ranges]
    range.type: dwm1001_msg/msg/NamedValueArray
    range.distance_field: "data[].value"
    range.anchor_field: "data[].name"
