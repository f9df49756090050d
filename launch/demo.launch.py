"""A simulated flight through the live estimator, on a DDS domain of this machine alone."""

import atexit
import shutil
import tempfile
from pathlib import Path

from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription, LogInfo, OpaqueFunction
from launch.launch_description_sources import PythonLaunchDescriptionSource

from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.io.config import write_parameters
from roslam_eqf_ros.ros import launching
from roslam_eqf_ros.ros.process import isolate


def start(context):
    folder = Path(tempfile.mkdtemp(prefix="roslam_eqf_demo_"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    scenario, recording, radio = Scenario(), folder / "recording", folder / "radio.yaml"
    simulate(scenario).write(recording)
    write_parameters(radio, {"range.sigma": scenario.range_sigma})
    config = [scenario.vehicle, str(radio), *launching.listed(context, "config")]
    return [
        LogInfo(msg=f"The demo runs in ROS_DOMAIN_ID={isolate()}"),
        IncludeLaunchDescription(
            PythonLaunchDescriptionSource(str(Path(__file__).with_name("replay.launch.py"))),
            launch_arguments={"bag": str(recording), "config": ",".join(config)}.items()),
    ]


def generate_launch_description():
    return LaunchDescription([
        *launching.declare_arguments(rviz=True), launching.declare_rate(),
        OpaqueFunction(function=start),
    ])
