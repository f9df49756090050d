# Differences of distance from a Bitcraze Loco tag, as cf_msgs/Tdoa. They need map.load_from.
/**:
  ros__parameters:
    tdoa.topic: tdoa_data
    tdoa.type: cf_msgs/msg/Tdoa
    tdoa.distance_field: data  # the distance to B less that to A
    tdoa.anchor_field: id_b  # idb in some ports to ROS 2; a bag's own spelling is found
    tdoa.other_field: id_a
