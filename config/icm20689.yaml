# ICM-20689 on an airframe. Noise is about ten times the worst case of the datasheet, to allow
# for vibration: a rule of thumb, which `roslam-eqf tune` replaces with a fit to your vehicle.
/**:
  ros__parameters:
    imu.gyro_noise: 0.0018  # datasheet: 0.000175
    imu.accel_noise: 0.021  # datasheet: 0.00206
    imu.gyro_bias_sigma: 0.044  # half the offset tolerance of 5 deg/s
    imu.accel_bias_sigma: 0.39  # half the offset tolerance of 80 mg
    imu.accel_scale_sigma: 0.02
