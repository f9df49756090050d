"""Parameters of the estimator."""

from ..spec import Parameter

ZERO = (0.0, 0.0, 0.0)

TABLE: tuple[Parameter, ...] = (
    Parameter("filter", "eqf", "The equivariant filter, or the paper's EKF baseline.",
              choices=("eqf", "ekf")),
    Parameter("gravity", 9.81, "Local gravity.", "m/s²", (1, 30)),
    Parameter("motion.source", "imu",
              "The sensor that carries the estimate between ranges. It becomes `odometry` for a "
              "CSV folder with no `imu.csv`.",
              choices=("imu", "odometry")),
    # IMU
    Parameter("imu.gyro_noise", 2e-3, "Gyroscope noise density, vibration included.", "rad/s/√Hz",
              (1e-6, 1), live=True),
    Parameter("imu.accel_noise", 2e-2, "Accelerometer noise density, vibration included.",
              "m/s²/√Hz", (1e-5, 10), live=True),
    Parameter("imu.gyro_motion_noise", 0.02,
              "More gyroscope noise density per rad/s of turn rate, for scale and axis errors.",
              "√s", (0, 1), live=True),
    Parameter(
        "imu.gyro_bias_walk", 2e-5, "Drift of the gyroscope bias.", "rad/s/√s", (0, 0.1), live=True
    ),
    Parameter("imu.accel_bias_walk", 5e-4, "Drift of the accelerometer bias.", "m/s²/√s", (0, 1),
              live=True),
    Parameter("imu.estimate_bias", True, "Estimate the biases and the scales of the IMU."),
    Parameter("imu.gyro_bias_sigma", 0.02, "Likely size of the gyroscope bias at the start.",
              "rad/s", (1e-6, 1)),
    Parameter("imu.accel_bias_sigma", 0.2, "Likely size of the accelerometer bias at the start.",
              "m/s²", (1e-6, 5)),
    Parameter("imu.accel_scale_sigma", 0.02, "Likely relative scale error of the accelerometer.",
              "", (1e-6, 0.5)),
    Parameter(
        "imu.gyro_scale_sigma", 0.003, "Likely relative scale error of the gyroscope.", "", (0, 0.5)
    ),
    Parameter(
        "imu.gyro_signs", (1.0, 1.0, 1.0), "-1 for a gyroscope axis that is reversed.", "", (-1, 1)
    ),
    Parameter("imu.accel_signs", (1.0, 1.0, 1.0), "-1 for an accelerometer axis that is reversed.",
              "", (-1, 1)),
    Parameter("imu.gyro_scale", 1.0, "Factor from the input to rad/s: 0.0174533 for deg/s.", "",
              (1e-9, 1e6)),
    Parameter(
        "imu.accel_scale", 1.0, "Factor from the input to m/s²: 9.80665 for g.", "", (1e-9, 1e6)
    ),
    Parameter("imu.mount_rpy", ZERO, "Roll, pitch and yaw of the IMU in the body frame.", "deg",
              (-360, 360)),
    Parameter("imu.mount_position", ZERO, "Position of the IMU in the body frame.", "m", (-20, 20)),
    Parameter("imu.detect_rest", True, "Apply zero-velocity updates while the vehicle is still."),
    # Ranges
    Parameter("range.sigma", 0.15, "Standard deviation of one range.", "m", (1e-3, 10), live=True),
    Parameter("range.adapt_sigma", True,
              "Let `range.sigma` and the other noises follow what the map search finds.",
              live=True),
    Parameter("range.lever_arm", ZERO, "Position of the tag from the IMU, in the IMU's axes.", "m",
              (-20, 20)),
    Parameter("range.tag_ids", (),
              "Ids of the vehicle's tags, if it has several. Ranges from other tags are dropped.",
              texts=True),
    Parameter("range.tag_lever_arms", (), "x, y, z of each of `range.tag_ids`, as one list.", "m",
              (-20, 20)),
    Parameter(
        "range.scale", 1.0, "Factor from the input to metres: 0.001 for mm.", "", (1e-9, 1e6)
    ),
    Parameter("range.time_offset", 0.0, "Added to range stamps to put them on the IMU's clock.",
              "s", (-4e9, 4e9), live=True),
    Parameter("range.max", 500.0, "Longer ranges are dropped.", "m", (1, 1e5), live=True),
    Parameter("range.max_delay", 0.3, "Ranges older than this when they arrive are dropped.", "s",
              (0.01, 1)),
    Parameter("range.screen", True, "Drop repeated ranges, and reject or down-weight outliers."),
    Parameter("range.correlation_time", 0.1,
              "Ranges from one anchor that are closer in time than this share their weight.", "s",
              (0, 10)),
    Parameter("range.offset_sigma", 0.15, "Likely size of the range offset common to all anchors.",
              "m", (0, 10)),
    Parameter(
        "range.offset_spread", 0.05, "Likely size of each anchor's own range offset.", "m", (0, 10)
    ),
    Parameter("range.scale_sigma", 0.003, "Likely relative scale error of the ranges.", "", (0, 1)),
    Parameter("range.delay_sigma", 0.02,
              "Likely delay of the range stamps that is left after `range.time_offset`.", "s",
              (0, 1)),
    # Start
    Parameter("start.pose", (),
              "x, y, z and yaw of the body in the map, at the start. It is dropped if the ranges "
              "contradict it. On a cold start, it sets the frame of the new map.", "m, m, m, deg"),
    Parameter("start.tilt_sigma", 0.2, "Error of the tilt read from the first IMU sample.", "rad",
              (1e-6, 1)),
    Parameter(
        "start.speed_sigma", 2.0, "Likely speed at the start, on each axis.", "m/s", (1e-6, 50)
    ),
    Parameter("start.polar_variance", 3.0, "Variance of a new landmark in the EqF's chart.", "rad²",
              (1e-6, 100)),
    Parameter("start.euclidean_variance", 50.0, "Variance of a new landmark in the EKF.", "m²",
              (1e-6, 1e6)),
    # Output
    Parameter("output.rate", 50.0, "Odometry rate. 0 gives one per IMU sample.", "Hz", (0, 1e4)),
    Parameter("output.hold_until_converged", False,
              "Give no odometry or TF before convergence, nor while the pose is lost."),
    # Map
    Parameter("search.enabled", True, "Run the map search beside the filter."),
    Parameter("map.anchor_side", "any",
              "Whether all anchors are above or below the vehicle's mean height.",
              choices=("any", "above", "below")),
    Parameter("map.anchor_height", 2.0,
              "Rough height of the anchors above the vehicle's mean height.", "m", (-100, 100)),
    Parameter("map.anchor_height_sigma", 0.0,
              "How far `map.anchor_height` may be off. Each anchor may differ from the rest by "
              "half as much. 0 means that the height is unknown.",
              "m", (0, 100)),
    Parameter("map.settled_sigma", 0.55,
              "Largest standard deviation of a settled anchor. The mean over the new anchors must "
              "be under half of this.", "m", (0.01, 10)),
    Parameter("map.origin", (),
              "Latitude, longitude and height of the origin; the axes are then east, north, up. "
              "By default that of the loaded map, or the first GNSS fix.", "deg, deg, m"),
    Parameter(
        "map.survey_sigma", 0.03, "Accuracy of map rows that give no covariance.", "m", (1e-4, 10)
    ),
)
