# Feeds PX4 external odometry over uXRCE-DDS. It starts as soon as the position is good, without
# an attitude if the heading is not known yet. px4_msgs must match the firmware, 1.14 or later.
/**:
  ros__parameters:
    output.px4_topic: fmu/in/vehicle_visual_odometry
    output.autopilot: px4
    output.rate: 50.0  # PX4 wants 30 to 50 Hz
