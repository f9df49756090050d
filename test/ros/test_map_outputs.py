"""What is told of the map and the estimate's health, for a small site and for a large one."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
from ros_harness import EPOCH, SECOND, stamp_of, standard, values_of
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from roslam_eqf_ros import Config, Estimator
from roslam_eqf_ros.io.bags.output import OutputBag, make_message
from roslam_eqf_ros.io.messages.changes import REPEATS, Changes
from roslam_eqf_ros.io.messages.markers import DELETE, DELETE_ALL, Markers, landmark_markers
from roslam_eqf_ros.io.messages.outputs import DIAGNOSTICS, Messages
from roslam_eqf_ros.types import ImuSample, Landmark, Odometry

pytest_plugins = ["ros_harness"]


def site(count):
    return [Landmark(f"A{n}", np.array([n, 1.0, 2.0]), np.eye(3) / 100) for n in range(count)]


class Given(Estimator):
    """Reports the anchors, origin and status that a test gives it."""

    origin = None

    def __init__(self, anchors=(), **status):
        super().__init__(Config({"search.enabled": False}))
        self.given, self.given_status = list(anchors), status

    def landmarks(self, joint=True):
        return list(self.given)

    @property
    def state(self):
        return self.status().state

    def status(self):
        return replace(super().status(), **self.given_status)


def odometry_at(second, position=(0.0, 0.0, 0.0)):
    return Odometry(EPOCH + round(second * SECOND), position, (0, 0, 0, 1), (0, 0, 0), (0, 0, 0),
                    np.diag([1.0, 2, 3, 4, 5, 6]), np.eye(6))


def read(bag, topic):
    with AnyReader([bag]) as reader:
        return [reader.deserialize(data, source.msgtype)
                for source, _, data in reader.messages() if source.topic == topic]


def entries(estimator):
    [[data]] = Messages(Config(), make_message).diagnostics(0, "node", estimator)
    array = get_typestore(Stores.LATEST).deserialize_cdr(data, DIAGNOSTICS)
    return [{"level": entry.level, "message": entry.message,
             **{pair.key: pair.value for pair in entry.values}} for entry in array.status]


def test_the_diagnostics_hold_the_bounds_the_ids_the_calibration_and_the_cures():
    [entry] = entries(Given(
        jumps=3, bounds=(0.25, 0.5), unheard=("A", "B"), unmapped=tuple(map(str, range(500))),
        calibration={"scale": (1.0125,), "mount": (0.5, -1.0)},
        cures={"imu.mount_rpy": (180.0, 0.0, 0.0), "imu.accel_scale": 9.80665}))
    assert entry.items() >= {
        "jumps": "3", "bound.horizontal": "0.250", "bound.vertical": "0.500", "unheard": "A, B",
        "calibration.scale": "1.0125", "calibration.mount": "0.5 -1",
        "cure.imu.mount_rpy": "[180.0, 0.0, 0.0]", "cure.imu.accel_scale": "9.80665"}.items()
    assert entry["unmapped"].endswith("126, 127 and 372 more")
    assert entries(Given(bounds=None))[0]["bound.vertical"] == ""


def test_a_faulty_anchor_is_a_warning_and_stays_settled():
    well, other = site(2)
    _, first, second = entries(Given([well, replace(other, fault="blocked")]))
    assert (first["level"], first["fault"], first["message"]) == (0, "", "settled")
    assert (second["level"], second["state"], second["fault"], second["message"]) == (
        1, "settled", "blocked", "settled: blocked")


def test_a_small_map_is_published_whole_each_time():
    changes, markers, anchors = Changes(id, 10), Markers(), site(128)
    for _ in range(2):
        assert list(changes.batches(anchors)) == [anchors]
        assert list(markers.arrays({}, anchors)) == [landmark_markers({}, anchors)]


def test_a_large_map_gives_changes_at_once_and_everything_in_time():
    changes, anchors = Changes(lambda mark: mark.used, 50), site(20 * REPEATS)

    def one_round():
        return [mark.anchor for mark in chain(*changes.batches(anchors))]

    taken = next(changes.batches(anchors))  # the rest of this round is never sent
    assert set(one_round()) >= {mark.anchor for mark in anchors[len(taken):]}
    anchors[300], anchors[301] = replace(anchors[300], used=1), replace(anchors[301])
    first = one_round()
    assert first[0] == "A300" and len(first) == 1 + REPEATS and "A301" not in first
    later = [one_round() for _ in range(20)]
    assert {len(names) for names in later} == {REPEATS} and len({*chain(*later)}) == len(anchors)


def test_a_display_of_a_large_map_keeps_no_stale_marker():
    markers, display = Markers(), {}

    def show(anchors):
        for marker in chain(*markers.arrays({}, anchors)):
            if marker.get("action") == DELETE_ALL:
                display.clear()
            elif marker.get("action") == DELETE:
                display.pop((marker["ns"], marker["id"]), None)
            else:
                display[marker["ns"], marker["id"]] = marker
        return sorted(map(look, display.values()))

    def look(marker):
        return repr({**marker, "id": None})

    anchors = site(200)
    shell = replace(anchors[150], state="unknown_bearing", shell=(np.zeros(3), 5.0))
    moved = [replace(mark, position=mark.position + 0.1) for mark in anchors]
    for now in (anchors[:-80:-1], [*anchors[:150], shell], anchors[20:], moved, anchors[:3], moved):
        assert show(now) == sorted(map(look, landmark_markers({}, now)[1:]))


def test_the_bag_of_a_large_map_is_light_and_current(tmp_path):
    estimator = Given(site(300))
    with OutputBag(tmp_path / "bag", Config()) as bag:
        for second in range(3):
            bag.add(odometry_at(second), estimator)
        estimator.given[200] = replace(estimator.given[200], position=np.zeros(3))
        estimator.given[250] = replace(estimator.given[250], state="unsettled")
        bag.add(odometry_at(2.5), estimator)
    estimates, arrays = (read(tmp_path / "bag", topic)
                         for topic in ("/landmark_estimates", "/diagnostics"))
    assert len(estimates) == 300 + 3 * REPEATS + 1
    assert {one.child_frame_id: values_of(one.pose.pose.position) for one in estimates} == {
        mark.anchor: mark.position.tolist() for mark in estimator.given}
    told = [(entry.name.partition(": ")[2], entry.values[0].value)
            for array in arrays for entry in array.status]
    assert len(told) == len(estimates) + 4
    assert dict(told) == {"estimator": "waiting",
                          **{f"anchor {mark.anchor}": mark.state for mark in estimator.given}}


def test_the_live_node_publishes_all_of_a_large_map(ros):
    estimates = ros.listen("nav_msgs/Odometry", "landmark_estimates")
    arrays = ros.listen("visualization_msgs/MarkerArray", "landmarks")
    ros.start("search.enabled:=false", prelude=(
        "import numpy; from roslam_eqf_ros import Estimator, Landmark; "
        "site = [Landmark(str(n), numpy.ones(3) * n) for n in range(300)]; "
        "Estimator.landmarks = lambda _, joint=True: site; "))
    ros.until(lambda: len({one.child_frame_id for one in estimates}) == 300)
    ros.until(lambda: len(arrays) >= 10 and len(
        {m.text for array in arrays for m in array.markers if m.ns == "label"}) == 300)
    ros.diagnostic("anchor 299")
    assert max(len(array.markers) for array in arrays) < 150


def test_the_bag_has_fixes_once_the_map_is_on_the_earth(tmp_path):
    estimator = Given(state="searching")
    with OutputBag(tmp_path / "bag", Config()) as bag:
        bag.add(odometry_at(0), estimator)
        estimator.origin = 47.0, 8.0, 450.0
        bag.add(odometry_at(1), estimator)
        bag.add(odometry_at(1.02), estimator)
        estimator.given_status["state"] = "tracking"
        bag.add(odometry_at(1.1, (100.0, -200.0, 5.0)), estimator)
    doubtful, fix = read(tmp_path / "bag", "/estimated_fix")
    assert (doubtful.status.status, fix.status.status, fix.position_covariance_type) == (-1, 0, 3)
    # At 47° a degree is 111 171 m to the north, and 76 056 m to the east.
    assert [(fix.latitude - 47) * 111171, (fix.longitude - 8) * 76056, fix.altitude] == (
        pytest.approx([-200, 100, 455], abs=0.03))
    assert fix.position_covariance.tolist() == [1, 0, 0, 0, 2, 0, 0, 0, 3]


def test_the_live_node_publishes_fixes(ros):
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    fixes = ros.listen("sensor_msgs/NavSatFix", "estimated_fix")
    ros.start("search.enabled:=false", prelude=(
        "from roslam_eqf_ros import Estimator; Estimator.origin = (47.0, 8.0, 450.0); "))
    ros.feed([ImuSample(EPOCH + n * SECOND // 100, (0.0, 0.0, n / 1e4), (0.0, 0.0, 9.81))
              for n in range(100)], publish, odometry)
    ros.until(lambda: len(fixes) == 10)
    assert [stamp_of(fix) - EPOCH for fix in fixes] == list(range(0, SECOND, SECOND // 10))
    assert [fixes[-1].latitude, fixes[-1].longitude] == pytest.approx([47, 8], abs=1e-6)
    assert fixes[-1].status.status == -1  # with no anchors, nothing says where the vehicle is
