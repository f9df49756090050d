# Lidar or visual odometry as the motion source, with no IMU. Its frame must have z up.
# Live and in bags, also set odometry.topic. Lever arms are then in the body frame.
/**:
  ros__parameters:
    motion:
      source: odometry
    odometry:
      noise: 0.01  # m in 1 m
      turn_noise: 0.002  # rad in 1 m
      scale_sigma: 0.005
      drift_sigma: 0.0002
    range:
      offset_sigma: 0.4  # m; beside odometry an offset is easy to find, so expect a large one
