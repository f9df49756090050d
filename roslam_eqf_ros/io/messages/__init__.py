"""ROS messages to samples, and estimates to ROS messages, without ROS."""
