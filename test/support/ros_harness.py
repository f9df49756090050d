"""The `ros` fixture: real nodes in child processes, and a probe that talks to them over DDS.

PYTEST_DONT_REWRITE, as tests import it before pytest loads it as a plugin.
"""

import importlib.util
import os
import signal
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager

import psutil
import pytest
import ros_interfaces

from roslam_eqf_ros.ros.interfaces import imu_message, message_class, range_message
from roslam_eqf_ros.ros.process import isolate, require_ros, ros_context
from roslam_eqf_ros.types import ImuSample

PATIENCE = 90  # s; only a failing test waits this long
SECOND = 1_000_000_000
EPOCH = 1_700_000_000 * SECOND
ENTRY_POINTS = {"eqf_node": ("ros.main", "eqf_node"), "dwm1001_node": ("ros.main", "dwm1001_node"),
                "roslam-eqf": ("cli", "main")}
# On SIGUSR1 the main thread says so, and waits for SIGUSR2. DDS's threads inherit the mask.
STALLABLE = ("import os, signal; signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR2]); "
             "signal.signal(signal.SIGUSR1, lambda *_: "
             "(os.write(1, b'stalled\\n'), signal.sigwait([signal.SIGUSR2]))); ")


def command(program, *arguments, prelude=""):
    module, function = ENTRY_POINTS[program]
    code = f"import sys; from roslam_eqf_ros.{module} import {function}; sys.exit({function}())"
    return [sys.executable, "-c", prelude + code, *map(str, arguments)]


def stamp_of(message):
    return message.header.stamp.sec * SECOND + message.header.stamp.nanosec


def values_of(vector):
    return [getattr(vector, axis) for axis in "xyzw" if hasattr(vector, axis)]


class Process(subprocess.Popen):
    def __init__(self, arguments, log_path, environment):
        self.log_path = log_path
        with log_path.open("w") as log:
            super().__init__(arguments, stdout=log, stderr=log, env=environment,
                             start_new_session=True)

    @property
    def log(self):
        return self.log_path.read_text()

    def stop(self, number=signal.SIGINT):
        """Signal the whole group, as a terminal does, and insist on a clean exit."""
        os.killpg(self.pid, number)
        assert self.wait(PATIENCE) == 0, self.log
        assert "Traceback" not in self.log, self.log


class Ros:
    """Each test has a namespace of its own, so that tests can run side by side."""

    def __init__(self, folder, cache):
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.node import Node

        self.name = "test_" + uuid.uuid4().hex[:8]
        self.node = Node("probe", namespace=self.name)
        self.processes = []
        self.environment = {name: value for name, value in os.environ.items()
                            if not name.endswith("_NUM_THREADS")}
        self._folder, self._cache = folder, cache
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._diagnostics = self.listen("diagnostic_msgs/DiagnosticArray", "/diagnostics")

    def close(self):
        for process in self.processes:
            if process.poll() is None:
                process.terminate()  # a killed process leaves its shared memory behind
                try:
                    process.wait(20)
                except subprocess.TimeoutExpired:
                    os.killpg(process.pid, signal.SIGKILL)
                    process.wait()
            print(process.log)
        self._executor.shutdown()
        self.node.destroy_node()

    def use_package(self, package):
        if not is_installed(package):
            for name, path in ros_interfaces.provide(package, self._cache).items():
                self.environment[name] = os.pathsep.join(
                    filter(None, [path, self.environment.get(name)]))

    def spawn(self, arguments):
        log = self._folder / f"process{len(self.processes)}.log"
        self.processes.append(Process(arguments, log, self.environment))
        return self.processes[-1]

    def start(self, *overrides, files=(), program="eqf_node", within="", wait=True,
              prelude=""):
        """Start a node. It is connected to the publishers and listeners that exist by now."""
        arguments = [word for file in files for word in ("--params-file", file)]
        arguments += [word for override in overrides for word in ("-p", override)]
        namespace = f"/{self.name}/{within}".rstrip("/")
        process = self.spawn(command(program, "--ros-args", "-r", f"__ns:={namespace}", *arguments,
                                     prelude=prelude))
        if wait and program == "eqf_node":
            self.connect(f"{within}/{program}".lstrip("/"))
        elif wait:
            self.diagnostic("tag", node=program)
        return process

    def connect(self, node="eqf_node"):
        """Wait until the probe and a node each know all of the other's endpoints.

        Each side learns of them in the order in which they were made. So the node's last service
        stands for all of its own, and a reply to a new client for all of the probe's.
        """
        from rcl_interfaces.srv import ListParameters
        from std_srvs.srv import Trigger

        self.diagnostic("estimator", node=node)
        last = self.node.create_client(Trigger, f"{node}/save_map")
        client = self.node.create_client(ListParameters, f"{node}/list_parameters")
        self.until(lambda: last.service_is_ready() and client.service_is_ready())
        asked = []

        def is_answered():  # a reply to a client that the node does not know yet is lost
            asked.append(client.call_async(ListParameters.Request()))
            self._executor.spin_until_future_complete(asked[-1], timeout_sec=1)
            return any(future.done() for future in asked)

        self.until(is_answered)
        self.node.destroy_client(client)
        self.node.destroy_client(last)

    @contextmanager
    def stalled(self, process):
        """Hold the main thread of a node that was started with the prelude `STALLABLE`.

        SIGSTOP would hold DDS's threads too, and after a second or two of that Fast DDS takes
        their shared-memory port for dead, and discards all that is queued in it.
        """
        process.send_signal(signal.SIGUSR1)
        try:
            self.until(lambda: "stalled" in process.log)
            yield
        finally:
            process.send_signal(signal.SIGUSR2)

    def publisher(self, type_name, topic, qos=2000):
        return self.node.create_publisher(message_class(type_name), topic, qos)

    def inputs(self, prefix=""):
        return (self.publisher("sensor_msgs/Imu", prefix + "imu"),
                self.publisher("sensor_msgs/Range", prefix + "ranges"))

    def listen(self, type_name, topic, qos=4000):
        """A list that fills while the probe waits. The subscription is reliable."""
        received = []
        self.node.create_subscription(message_class(type_name), topic, received.append, qos)
        return received

    def spin(self, seconds):
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            assert time.monotonic() < deadline, "gave up waiting"
            assert not any("Traceback" in p.log for p in self.processes if p.poll()), "it crashed"
            self._executor.spin_once(timeout_sec=0.02)
        return result

    def latest(self, part, node="eqf_node"):
        """One diagnostic entry as a dict, with its `level` and `message`; empty if none came."""
        for array in reversed(self._diagnostics):
            for entry in array.status:
                if entry.name == f"/{self.name}/{node}: {part}":
                    return {"level": entry.level[0], "message": entry.message,
                            **{pair.key: pair.value for pair in entry.values}}
        return {}

    def diagnostic(self, part, condition=bool, node="eqf_node"):
        return self.until(lambda: (entry := self.latest(part, node)) and condition(entry) and entry)

    def call(self, service_type, name, **fields):
        client = self.node.create_client(service_type, name)
        self.connect(name.rpartition("/")[0])
        self.until(client.service_is_ready)
        future = client.call_async(service_type.Request(**fields))
        self.until(future.done)
        self.node.destroy_client(client)
        return future.result()

    def trigger(self, name):
        from std_srvs.srv import Trigger

        return self.call(Trigger, f"eqf_node/{name}")

    def set_parameter(self, name, value):
        from rcl_interfaces.srv import SetParameters
        from rclpy.parameter import Parameter

        change = Parameter(name, value=value).to_parameter_msg()
        return self.call(SetParameters, "eqf_node/set_parameters", parameters=[change]).results[0]

    def feed(self, samples, publish, odometry, searching=None):
        """Publish as fast as the node answers, so that no queue overflows on a slow machine.

        Given the node's process as `searching`, also wait for each map search to end.
        """
        children = psutil.Process(searching.pid).children() if searching else []
        waiting = 0
        for sample in samples:
            publish(sample)
            waiting += 1
            if waiting >= 150 and isinstance(sample, ImuSample):
                waiting, stamp = 0, sample.stamp
                self.until(lambda stamp=stamp: odometry and
                           abs(stamp - stamp_of(odometry[-1])) < SECOND // 20)
                self.until(lambda: all(child.status() != "running" for child in children))


def standard(imu, ranges):
    """A function that publishes a sample as the node's default type."""

    def publish(sample):
        if isinstance(sample, ImuSample):
            imu.publish(imu_message(*sample))
        else:
            ranges.publish(range_message(*sample[:3]))

    return publish


def is_installed(package):
    """Whether ROS itself has it, as opposed to a build of these tests."""
    spec = importlib.util.find_spec(package)
    return spec is not None and "ros_interfaces_cache" not in str(spec.origin)


@pytest.fixture(scope="session")
def ros_session():
    pytest.importorskip("rclpy", reason="needs ROS 2: a sourced distribution, or the extra [ros]")
    os.environ["ROS_PYTHON_CHECK_FIELDS"] = "1"  # as Humble always does
    require_ros()
    isolate()
    with ros_context():
        yield


@pytest.fixture
def ros(ros_session, tmp_path, pytestconfig):
    harness = Ros(tmp_path, pytestconfig.cache.mkdir("ros_interfaces_cache"))
    yield harness
    harness.close()
