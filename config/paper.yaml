# The filter as the paper describes it: no bias states, lever arm, outlier handling or map search.
# Add `filter: ekf` for its baseline; the paper gives that a variance of 10 on the ground.
/**:
  ros__parameters:
    imu:
      estimate_bias: false
      detect_rest: false
      gyro_motion_noise: 0.0
      gyro_noise: 0.02  # both far above the sensors', which helps either filter leave a wrong map
      accel_noise: 0.5
      mount_rpy: [0.0, 0.0, 0.0]
      mount_position: [0.0, 0.0, 0.0]
    range:
      sigma: 0.25
      lever_arm: [0.0, 0.0, 0.0]
      screen: false
      correlation_time: 0.0
      offset_sigma: 0.0
      offset_spread: 0.0
      scale_sigma: 0.0
      delay_sigma: 0.0
    start:
      tilt_sigma: 0.02
      speed_sigma: 0.1
      polar_variance: 3.0
      euclidean_variance: 50.0
    search:
      enabled: false
