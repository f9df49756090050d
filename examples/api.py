"""Feed samples to the estimator, and read the estimate."""

from roslam_eqf_ros import Config, Estimator
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate

estimator = Estimator(Config({"range.sigma": 0.25}))
for sample in simulate(Scenario(seconds=60, imu_rate=100)).samples():  # or your own sensors
    if hasattr(sample, "gyro"):
        estimator.add_imu(sample.stamp, sample.gyro, sample.accel)
    else:
        estimator.add_range(sample.stamp, sample.anchor, sample.distance)
print(estimator.status().state, estimator.odometry().position)
print({landmark.anchor: landmark.position.round(2) for landmark in estimator.landmarks()})
