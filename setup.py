"""Builds the package for both colcon and pip. package.xml holds the shared metadata."""

from pathlib import Path
from xml.etree import ElementTree

from setuptools import find_packages, setup

NAME = "roslam_eqf_ros"
MANIFEST = ElementTree.parse("package.xml")
MESSAGES = ("diagnostic-msgs", "geometry-msgs", "nav-msgs", "sensor-msgs", "std-srvs",
            "visualization-msgs")
GENERATORS = ("ament-cmake", "ament-cmake-include-directories", "ament-cmake-ros-core",
              "ament-package", "rosidl-core-generators", "rosidl-default-generators")


def shared(folder, *patterns):
    files = [str(path) for pattern in patterns for path in Path(folder).glob(pattern)]
    return f"share/{NAME}/{folder}", sorted(files)


setup(
    name=NAME,
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    maintainer=MANIFEST.findtext("maintainer"),
    maintainer_email=MANIFEST.find("maintainer").get("email"),
    license=MANIFEST.findtext("license"),
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={"": ["*.html", "*.css", "*.js"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        shared("config", "*.yaml", "*.rviz"),
        shared("launch", "*.py"),
    ],
    python_requires=">=3.10",
    install_requires=["numpy>=1.21", "scipy>=1.8", "PyYAML", "plotly", "pyserial",
                      "rosbags>=0.11.9", "tqdm"],
    extras_require={
        # Wheels of ROS 2 itself, for a machine without a distribution.
        "ros": ["ros-rclpy[fastrtps]", *(f"ros-{name}" for name in MESSAGES)],
        # What the live tests need beside those wheels to build their interface packages.
        "ros-test": ["catkin_pkg", *(f"ros-{name}" for name in GENERATORS)],
        "test": ["evo", "hypothesis", "psutil", "pytest", "pytest-xdist", "threadpoolctl"],
        "lint": ["import-linter", "mypy", "ruff", "types-PyYAML"],
        "benchmark": ["gtsam", "matplotlib", "psutil"],
    },
    entry_points={
        "console_scripts": [
            f"roslam-eqf = {NAME}.cli:main",
            f"eqf_node = {NAME}.ros.main:eqf_node",
            f"dwm1001_node = {NAME}.ros.main:dwm1001_node",
        ],
    },
)
