# The IMU of an ArduPilot flight controller over its own DDS client. Through MAVROS, use mavros_imu.
# Its axes are forward, right, down, so give range.lever_arm in those.
/**:
  ros__parameters:
    imu.topic: ap/imu/experimental/data
    imu.mount_rpy: [180.0, 0.0, 0.0]
    imu.stamp: arrival  # the header holds the autopilot's own clock, which the ranges are not on
