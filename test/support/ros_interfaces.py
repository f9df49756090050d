"""Builds real interface packages for the messages that have no wheels."""

import ctypes
import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

DRIVERS = "uwb_driver_msgs"  # the layouts of all drivers, as one package builds faster than three
OUTPUTS = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "mavros_msgs/msg/State":
        "std_msgs/Header header; bool connected; bool armed; bool guided; bool manual_input; "
        "string mode; uint8 system_status",
    "px4_msgs/msg/VehicleOdometry":
        "uint64 timestamp; uint64 timestamp_sample; uint8 pose_frame; float32[3] position; "
        "float32[4] q; uint8 velocity_frame; float32[3] velocity; float32[3] angular_velocity; "
        "float32[3] position_variance; float32[3] orientation_variance; "
        "float32[3] velocity_variance; uint8 reset_counter; int8 quality",
}
CMAKE = """
cmake_minimum_required(VERSION 3.21)
project({package})
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(std_msgs REQUIRED)
# The wheels name include folders of the machine that built them.
get_directory_property(targets IMPORTED_TARGETS)
foreach(target ${{targets}})
  get_target_property(folders ${{target}} INTERFACE_INCLUDE_DIRECTORIES)
  if(folders AND target MATCHES "generator_py$")
    set_target_properties(${{target}} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
  endif()
endforeach()
# Python needs none of the C++ that takes most of the time.
list(FILTER AMENT_EXTENSIONS_rosidl_generate_idl_interfaces EXCLUDE REGEX "^[a-z_]*_cpp:")
rosidl_generate_interfaces({package} {files} DEPENDENCIES geometry_msgs std_msgs)
ament_package()
"""
MANIFEST = """<package format="3">
<name>{package}</name><version>0.0.0</version><description>For tests</description>
<maintainer email="test@example.com">test</maintainer><license>Apache-2.0</license>
<member_of_group>rosidl_interface_packages</member_of_group></package>
"""


def provide(package, cache):
    """Make `package` importable here, and return the environment in which a child can use it."""
    from io_helpers import LAYOUTS

    layouts = {**OUTPUTS, **LAYOUTS}
    sources = ("dwm1001", "nlink") if package == DRIVERS else package + "/"
    messages = {name.rpartition("/")[2]: fields.replace("; ", "\n") + "\n"
                for name, fields in layouts.items() if name.startswith(sources)}
    key = repr((messages, CMAKE, sys.prefix, os.environ["AMENT_PREFIX_PATH"]))
    folder = cache / f"{package}-{hashlib.sha256(key.encode()).hexdigest()[:12]}"
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # against other test processes
        if not (folder / "done").exists():
            _build(package, messages, folder)
            (folder / "done").touch()
    libraries = folder / "install" / "lib"
    python = next((folder / "install").glob(f"**/*-packages/{package}")).parent
    sys.path.append(str(python))
    # This process's search path is fixed, but the loader finds what is loaded already.
    for library in libraries.glob("*.so"):
        ctypes.CDLL(str(library))
    return {"PYTHONPATH": str(python), "LD_LIBRARY_PATH": str(libraries)}


def _build(package, messages, folder):
    prefixes = os.environ["AMENT_PREFIX_PATH"].split(os.pathsep)
    if not (shutil.which("cmake") and shutil.which("c++") and any(
            Path(prefix, "share/rosidl_default_generators").exists() for prefix in prefixes)):
        pytest.skip("needs cmake, a C++ compiler and rosidl_default_generators")
    source, build = folder / "source", folder / "build"
    shutil.rmtree(build, ignore_errors=True)
    (source / "msg").mkdir(parents=True, exist_ok=True)
    for name, fields in messages.items():
        (source / "msg" / f"{name}.msg").write_text(fields)
    files = " ".join(f"msg/{name}.msg" for name in messages)
    (source / "CMakeLists.txt").write_text(CMAKE.format(package=package, files=files))
    (source / "package.xml").write_text(MANIFEST.format(package=package))
    for command in (
        ["cmake", "-S", source, "-B", build, f"-DCMAKE_INSTALL_PREFIX={folder / 'install'}",
         f"-DCMAKE_PREFIX_PATH={';'.join(prefixes)}", f"-DPython3_EXECUTABLE={sys.executable}",
         "-DCMAKE_INSTALL_RPATH=$ORIGIN", "-DBUILD_TESTING=OFF"],
        ["cmake", "--build", build, "--parallel", "2", "--target", "install"],
    ):
        result = subprocess.run(command, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]
    shutil.rmtree(build)
