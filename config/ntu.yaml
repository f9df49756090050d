# The example bag of sair-lab/localization: Time Domain radios through uwb_driver.
/**:
  ros__parameters:
    imu.topic: /imu/data
    range.topics: [/uwb_endorange_info]
    range.type: uwb_driver/msg/UwbRange
    range.distance_field: distance
    range.anchor_field: responder_id
    range.lever_arm: [0.0, 0.0, 0.0]  # not published
