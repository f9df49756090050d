"""The serial session and the driver node, against an emulated tag."""

import signal
import time

import pytest
from dwm1001_emulator import RANGES, EmulatedTag, lec
from ros_harness import PATIENCE, stamp_of

from roslam_eqf_ros.estimator import FaultLog
from roslam_eqf_ros.io.drivers.dwm1001 import Tag, Timing

pytest_plugins = ["ros_harness"]

QUICK = Timing(pause=0.05, boot=0.3, silence=0.6)


@pytest.fixture
def emulate(tmp_path):
    devices = []

    def plug_in(**state):
        devices.append(EmulatedTag(tmp_path / "ttyACM0", **state))
        return devices[-1]

    yield plug_in
    for device in devices:
        device.unplug()


class Session:
    def __init__(self, path, timing=QUICK):
        self.faults = FaultLog()
        self.tag, self.ranges = Tag(str(path), self.faults, timing), []

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, self.faults.notices
            self.ranges += self.tag.read()

    def expect_ranges(self):
        self.ranges.clear()
        self.until(lambda: len(self.ranges) >= 30)
        assert set(self.ranges) == set(RANGES) and self.tag.state == "streaming"


@pytest.mark.parametrize("state", [{}, {"asleep": True}, {"prompt": b"leaps> "},
                                   {"streams": [b"lep"]}], ids=str)
def test_a_tag_that_gives_no_ranges_is_started(emulate, state):
    Session(emulate(**state).path).expect_ranges()


@pytest.mark.parametrize("streams", [[b"lec"], [b"les"], [b"lec", b"les"]], ids=str)
def test_a_streaming_tag_is_left_alone_and_heard_once(emulate, streams):
    device = emulate(streams=streams)
    session = Session(device.path, Timing(boot=PATIENCE, silence=PATIENCE))
    session.expect_ranges()
    assert device.received == b""
    assert ("second_format" in session.faults.dropped) == (len(streams) == 2)


def test_a_stream_that_is_on_but_silent_is_not_left_off(emulate):
    device = emulate(streams=[b"lec"])
    device.in_range = False
    session = Session(device.path)
    session.until(lambda: session.faults.events["no_ranges"])
    device.in_range = True
    session.expect_ranges()


def test_it_recovers_from_a_missing_port_unplugging_and_a_brown_out(emulate, tmp_path):
    session = Session(tmp_path / "ttyACM0")
    session.until(lambda: session.faults.events["port_error"])
    assert "ttyACM0" in session.faults.notices["port_error"]
    device = emulate()
    session.expect_ranges()
    device.unplug()
    session.until(lambda: session.tag.state == "disconnected")
    device.plug()
    session.expect_ranges()
    device.reboot()
    session.until(lambda: session.faults.events["tag_silent"])
    session.expect_ranges()


def test_something_else_on_the_port_is_named(emulate):
    session = Session(emulate(prompt=b"login: ").path)
    session.until(lambda: session.faults.events["no_shell"])
    assert session.tag.state == "starting" and not session.ranges


def test_damage_is_skipped_and_counted(emulate):
    device = emulate()
    session = Session(device.path, Timing(boot=PATIENCE, silence=PATIENCE))
    session.until(lambda: session.tag.state == "starting")
    line = lec(RANGES) + b"\r\n"
    for piece in (line[20:], line[:30], line, b"\xfe" * 1500, b"x" * 1500, b"\r\n",
                  lec([("1151", 0.0), ("AAAA", 1.0)]) + b"\r\n", line[:30], line[30:]):
        device.send(piece)
        session.ranges += session.tag.read()
    session.until(lambda: len(session.ranges) >= 4)
    assert session.ranges == [("AAAA", 1.0), *RANGES]
    assert session.faults.dropped == {"garbled_line": 3, "not_positive": 1}


def test_the_node_publishes_stamped_ranges_and_diagnostics(ros, emulate):
    device, began = emulate(), time.time_ns()
    ranges = ros.listen("sensor_msgs/Range", "ranges")
    node = ros.start(f"port:={device.path}", program="dwm1001_node")
    ros.until(lambda: len(ranges) >= 6)
    while ranges[0].header.frame_id != RANGES[0][0]:  # the probe may have joined in mid-line
        del ranges[0]
    assert [(message.header.frame_id, round(message.range, 2)) for message in ranges[:3]] == RANGES
    assert began < stamp_of(ranges[0]) == stamp_of(ranges[2]) < time.time_ns()
    assert all(message.min_range <= message.range <= message.max_range for message in ranges)
    ros.diagnostic("tag", lambda entry: entry["level"] == 0, "dwm1001_node")
    device.unplug()
    entry = ros.diagnostic("tag", lambda entry: entry["level"] == 2, "dwm1001_node")
    assert int(entry["events.port_error"]) > 0 and int(entry["published"]) >= 3
    device.plug([b"les"])
    ros.diagnostic("tag", lambda entry: entry["message"] == "streaming", "dwm1001_node")
    node.stop(signal.SIGTERM)
