# The IMU of a PX4 flight controller over uXRCE-DDS. px4_msgs must match the firmware.
# The axes are turned to forward, left, up, so give range.lever_arm in those.
# Without time synchronisation the stamps count from boot: then set imu.stamp to arrival.
/**:
  ros__parameters:
    imu.topic: fmu/out/sensor_combined
    imu.type: px4_msgs/msg/SensorCombined
