/**:
  ros__parameters:
    filter: "eqf"
    gravity: 9.81
    imu.gyro_noise: 0.002
    imu.accel_noise: 0.02
    imu.gyro_motion_noise: 0.02
    imu.gyro_bias_walk: 2.0e-05
    imu.accel_bias_walk: 0.0005
    imu.estimate_bias: true
    imu.gyro_bias_sigma: 0.02
    imu.accel_bias_sigma: 0.2
    imu.accel_scale_sigma: 0.02
    imu.gyro_scale: 1.0
    imu.accel_scale: 1.0
    imu.mount_rpy: [0.0, 0.0, 0.0]
    imu.mount_position: [0.0, 0.0, 0.0]
    imu.detect_rest: true
    range.sigma: 0.05
    range.adapt_sigma: true
    range.lever_arm: [0.0, 0.0, 0.0]
    # range.tag_ids: []
    # range.tag_lever_arms: []
    range.scale: 1.0
    range.time_offset: 0.0
    range.max: 500.0
    range.max_delay: 0.3
    range.screen: true
    range.correlation_time: 0.1
    range.offset_sigma: 0.15
    range.offset_spread: 0.05
    start.tilt_sigma: 0.2
    start.speed_sigma: 2.0
    start.polar_variance: 3.0
    start.euclidean_variance: 50.0
    output.rate: 4.0
    output.hold_until_converged: false
    search.enabled: true
    motion.height_sigma: 0.0
    map.anchor_side: "any"
    map.settled_sigma: 0.55
    map.survey_sigma: 0.03
    imu.topic: "imu"
    imu.type: "sensor_msgs/msg/Imu"
    imu.stamp: "header"
    range.topics: ["ranges"]
    range.type: "sensor_msgs/msg/Range"
    range.distance_field: "range"
    range.anchor_field: "header.frame_id"
    # range.anchor_ids: []
    range.tag_field: ""
    range.valid_field: ""
    range.valid_value: 1
    range.stamp: "header"
    range.stamp_scale: 1.0
    map.load_from: "anchors.csv"
    map.save_to: ""
    map.save_period: 30.0
    frames.map: "{ns}/map"
    frames.odom: "{ns}/odom"
    frames.body: "{ns}/base_link"
    output.tf: "map_to_body"
    output.odometry_topic: "odometry"
    output.path_length: 1000
    executor: "auto"
