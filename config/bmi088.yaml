# BMI088 on an airframe. Noise is about ten times the worst case of the datasheet, to allow
# for vibration: a rule of thumb, which `roslam-eqf tune` replaces with a fit to your vehicle.
/**:
  ros__parameters:
    imu.gyro_noise: 0.0024  # datasheet: 0.000244
    imu.accel_noise: 0.023  # datasheet: 0.00226, at the 24 g range
    imu.gyro_bias_sigma: 0.009  # half the offset tolerance of 1 deg/s
    imu.accel_bias_sigma: 0.15  # half the offset tolerance of 30 mg over life
