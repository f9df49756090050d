# Feeds MAVROS external odometry, while both position and heading are good. It is for PX4, and for
# an ArduPilot that takes its yaw from this node. It needs the package mavros_extras.
/**:
  ros__parameters:
    output.odometry_topic: mavros/odometry/out
    output.autopilot: px4  # the stricter of the two on this route
    output.rate: 50.0  # PX4 wants 30 to 50 Hz
    # MAVROS looks up map_ned and base_link_frd, which it provides for these names only.
    frames.map: map
    frames.body: base_link
