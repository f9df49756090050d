# Feeds PX4 external odometry over uXRCE-DDS. Nothing is sent until the map has settled, nor while
# the pose is lost. px4_msgs must match the firmware, 1.14 or later.
/**:
  ros__parameters:
    output.px4_topic: fmu/in/vehicle_visual_odometry
    output.hold_until_converged: true
    output.rate: 50.0  # PX4 wants 30 to 50 Hz
