"""Words for people in place of the keys under which inputs and faults are counted."""

from collections.abc import Iterable, Mapping

from ..factors import STREAMS

_INPUTS = {"imu": "IMU samples", "range": "ranges", "gnss": "GNSS fixes",
           "anchor_ranges": "ranges between anchors", "pose": "input poses",
           "tdoa": "differences of distance"}
# Of keys that are an input's name and one of these. `{}` stands for that input's samples.
_OF_ANY_INPUT = {
    "clock_offset": "{} on another clock",
    "gap": "gaps in the {}",
    "invalid": "{} that cannot be right",
    "late": "{} that came too late",
    "left_out": "{} that kept disagreeing",
    "marked_invalid": "{} that the driver marked as bad",
    "out_of_order": "{} out of order",
    "outlier": "outliers among the {}",
    "own_output": "{} that are our own output",
    "rate_too_high": "{} beyond the highest rate",
    "repeated": "repeated {}",
    "stopped": "{} that stopped coming",
    "topic_missing": "no topic for the {}",
    "undecodable": "{} that could not be decoded",
    "unmapped": "{} to anchors that are not in the map",
    "unreadable": "{} that could not be read",
    "unstamped": "{} with no time stamp",
    "unusable": "unusable {}",
    "unused": "unused {}",
    "wild_stamp": "{} with a wild time stamp",
    "without_id": "{} with no anchor id",
    "without_imu": "{} with no motion data around them",
    "without_map": "{} with no map to use them in",
}
_OTHERS = {
    "accel_units": "accelerometer in the wrong unit",
    "anchor_id_shared": "two anchors with one id",
    "compass_refuted": "a compass heading that the ranges refute",
    "corrupt_message": "corrupt messages",
    "estimate_disagrees": "an estimate that kept disagreeing with the ranges",
    "first_heading_refuted": "a first heading that later motion refuted",
    "fleet_bad_payload": "messages of the fleet that could not be read",
    "fleet_disagrees": "a map that disagrees with the fleet's",
    "fleet_frame": "jumps into the fleet's frame",
    "fleet_peer_left_out": "another vehicle's map that disagrees",
    "given_pose_refuted": "a given pose that the ranges refute",
    "given_pose_unused": "a given pose with no map to be in",
    "ground_contact_left_out": "a rover that was lifted",
    "gyro_units": "gyroscope in the wrong unit",
    "imu_turned": "IMU mounted at an angle",
    "level_left_out": "a change of floor",
    "magnetometer_bent": "a magnetic field that is bent about the site",
    "magnetometer_offset": "magnetometer not calibrated",
    "map_below_zero": "a survey whose z may point down",
    "map_ids": "ids that differ from the map's",
    "motion_mismatch": "ranges and motion disagree",
    "no_slip_left_out": "wheels that slid sideways",
    "no_tf2_msgs": "no TF, as tf2_msgs is missing",
    "odometry_bridged": "jumps of the odometry",
    "odometry_turn_scale": "odometry with a wrong track width",
    "odometry_turns_reversed": "odometry that turns the wrong way",
    "odometry_two_sources": "two odometries on one topic",
    "pose_input_refuted": "a pose input that the ranges refute",
    "range_bursts": "ranges in bursts",
    "range_offset_stepped": "a step in all ranges at once",
    "range_shared_id": "ranges to an id that two anchors share",
    "range_too_long": "ranges beyond range.max",
    "range_too_many_anchors": "ranges to anchors beyond the limit",
    "range_unconfirmed_id": "ranges to ids that were barely heard",
    "range_unknown_tag": "ranges from another tag",
}
_SETUP_WITHOUT_CURE = ("anchor_id_shared", "imu_turned", "imu_upside_down", "odometry_turn_scale",
                       "range_bursts")


def input_name(stream: str) -> str:
    """What that input's samples are called."""
    return _INPUTS.get(stream, f"{stream} readings")


def radio_input(counts: Mapping[str, int]) -> str:
    """`range`, or `tdoa` if by these counts the tag only listened."""
    return "tdoa" if "tdoa" in counts and not counts.get("range") else "range"


def fault_name(key: str) -> str:
    """A phrase for a key of `Status.dropped` or `Status.events`."""
    if key.startswith("assumed_"):
        return f"how {key.removeprefix('assumed_')}.csv was read"
    for stream in ("imu", "range", *STREAMS):
        if key.startswith(f"{stream}_") and (phrase := _OF_ANY_INPUT.get(key[len(stream) + 1:])):
            return phrase.format(input_name(stream))
    return _OTHERS.get(key) or key.replace("_", " ").replace("imu", "IMU")


def setup_faults(notices: Mapping[str, str], cures: Iterable[str]) -> list[str]:
    """The keys of the notices that tell of a wrong set-up, which converging does not mend."""
    return [key for key, notice in notices.items()
            if key in _SETUP_WITHOUT_CURE or any(parameter in notice for parameter in cures)]
