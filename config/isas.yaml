# The ISAS-Walk bags of KIT-ISAS/SFUISE: a Fraunhofer RTLS Flare and a Waveshare Sense HAT (B).
/**:
  ros__parameters:
    imu.topic: /waveshare_sense_hat_b
    range.topics: [/rtls_flares]
    range.type: fraunhofer_rtls_flare/msg/RTLSStick
    range.distance_field: "ranges[].range"
    range.anchor_field: "ranges[].id"
    range.valid_field: "ranges[].ra"  # 0 while an old value is repeated
    range.lever_arm: [0.1, -0.025, 0.0]
