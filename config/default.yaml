# A few settings at their defaults. docs/parameters.md starts with the ten that most people set.
/**:
  ros__parameters:
    filter: eqf
    imu:
      gyro_noise: 0.002  # rad/s/sqrt(Hz), vibration included
      accel_noise: 0.02  # m/s^2/sqrt(Hz), vibration included
      mount_rpy: [0.0, 0.0, 0.0]  # degrees, the IMU in the body frame
    range:
      sigma: 0.15  # m
      lever_arm: [0.0, 0.0, 0.0]  # m, from the IMU to the tag, in the IMU's axes
    output:
      rate: 50.0  # Hz
      hold_until_converged: false
