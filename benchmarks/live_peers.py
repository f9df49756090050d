"""The stock rclpy nodes that the live node is measured against: `empty` or `relay`."""

import sys

import rclpy
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, Range

from roslam_eqf_ros.ros.inputs import QOS


def main(kind: str) -> None:
    rclpy.init()
    node = rclpy.create_node(kind)
    if kind == "empty":
        node.create_subscription(Imu, "imu", lambda _: None, QOS)
        node.create_subscription(Range, "ranges", lambda _: None, QOS)
    else:
        relayed, odometry = node.create_publisher(Odometry, "relayed", 100), Odometry()

        def relay(message: Imu) -> None:
            odometry.header = message.header
            relayed.publish(odometry)

        node.create_subscription(Imu, "imu", relay, QOS)
    rclpy.spin(node)


if __name__ == "__main__":
    main(sys.argv[1])
