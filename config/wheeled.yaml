# A ground vehicle that does not slide sideways, on near-level ground, with or without wheel
# odometry. It may stop and reverse. See docs/rovers.md.
/**:
  ros__parameters:
    imu:
      gyro_noise: 0.0007
      gyro_motion_noise: 0.005
      gyro_scale_sigma: 0.01
      accel_noise: 0.01
      gyro_bias_walk: 0.00001
      accel_bias_walk: 0.0002
    motion:
      height_sigma: 0.3  # m; raise it on slopes
      slip_sigma: 0.01  # m in 1 m; raise it for tracks or loose ground
    map:
      anchor_side: above  # of the tag, or level with it
      anchor_height: 2.0  # m above the tag; if you know it better, say so here
      anchor_height_sigma: 2.0
