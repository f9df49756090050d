# A multirotor outdoors, with a damped flight-controller IMU.
/**:
  ros__parameters:
    imu:
      gyro_noise: 0.0006
      gyro_motion_noise: 0.003
      accel_noise: 0.006
      accel_bias_walk: 0.0002
    range:
      sigma: 0.25
