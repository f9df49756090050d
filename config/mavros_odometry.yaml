# Feeds MAVROS external odometry. Nothing is sent until the map has settled, nor while the pose is
# lost, because the estimate jumps then. It needs the package mavros_extras.
/**:
  ros__parameters:
    output.odometry_topic: mavros/odometry/out
    output.hold_until_converged: true
    output.rate: 50.0  # PX4 wants 30 to 50 Hz
    # MAVROS looks up map_ned and base_link_frd, which it provides for these names only.
    frames.map: map
    frames.body: base_link
