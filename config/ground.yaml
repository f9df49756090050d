# A rover on near-level ground. Planar motion cannot tell above from below, so you must say
# on which side the anchors are.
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
    motion:
      height_sigma: 0.2  # m; raise it on slopes
    map:
      anchor_side: above  # of the tag
      anchor_height: 2.0  # m above the tag; if you know it better, say so here
      anchor_height_sigma: 3.0  # m; ranges from level ground barely hold the anchors' heights
