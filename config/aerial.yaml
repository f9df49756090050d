# A multirotor outdoors, with a damped flight-controller IMU.
/**:
  ros__parameters:
    imu:
      gyro_noise: 0.0005
      gyro_motion_noise: 0.002
      accel_noise: 0.005
      gyro_bias_walk: 0.00001
      accel_bias_walk: 0.0002
    range:
      sigma: 0.25
