# The IMU of a flight controller through MAVROS, already in forward, left, up axes.
# Add the noise preset of its chip: the covariances in these messages are placeholders.
/**:
  ros__parameters:
    imu.topic: mavros/imu/data_raw
