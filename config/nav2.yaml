# The localiser of Nav2, in place of AMCL. The robot's base publishes odom -> base_link.
/**:
  ros__parameters:
    output.tf: map_to_odom
    output.tf_lead: 0.2
    output.tf_planar: true  # the costmaps filter obstacles by height
    output.pose_topic: amcl_pose
