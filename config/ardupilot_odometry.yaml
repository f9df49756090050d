# Feeds ArduPilot external odometry through MAVROS. It starts as soon as the position is good,
# without an attitude if the heading is not known yet, so ArduPilot must take its yaw from its
# compass. It needs the package mavros_extras.
/**:
  ros__parameters:
    output.odometry_topic: mavros/odometry/out
    output.autopilot: ardupilot
    output.rate: 25.0  # EKF3 drops a sample that comes under 20 ms after the last
    # MAVROS looks up map_ned and base_link_frd, which it provides for these names only.
    frames.map: map
    frames.body: base_link
