"""A rover that is switched on at rest in a surveyed map, and stays there."""

import math
from functools import cache
from itertools import islice

import numpy as np

from roslam_eqf_ros.io.maps import write_map
from roslam_eqf_ros.io.messages.heading import about_z
from roslam_eqf_ros.io.messages.parts import SECOND, header, pose
from roslam_eqf_ros.types import ImuSample, Landmark, RangeSample

EPOCH = 1_700_000_000 * SECOND
POSITION, YAW = (3.0, -2.0, 0.4), 1.0
ANCHORS = {"1": (-8, -9, 2.0), "2": (11, -8, 3.5), "3": (12, 7, 2.2), "4": (-7, 8, 3.6),
           "5": (2, 10, 1.5), "6": (1, -11, 2.8)}


@cache
def survey():
    return [Landmark(name, np.array(place, float)) for name, place in ANCHORS.items()]


def write_survey(folder):
    write_map(folder / "survey.csv", survey())
    return folder / "survey.csv"


def samples(seconds=600, gravity=9.81):
    """An IMU at 50 Hz, and each anchor at 10 Hz."""
    noise = np.random.default_rng(0).normal
    for step in range(50 * seconds):
        stamp = EPOCH + step * SECOND // 50
        yield ImuSample(stamp, tuple(noise(0, 0.002, 3).tolist()),
                        tuple(noise((0, 0, gravity), 0.02).tolist()))
        for name, place in ANCHORS.items() if step % 5 == 0 else ():
            yield RangeSample(stamp, name, noise(math.dist(place, POSITION), 0.05))


def initial_pose(frame):
    """The fields of the true pose, as Nav2's commander sends it: with no height or covariance."""
    return {"header": header(0, frame), "pose": {"pose": pose((*POSITION[:2], 0), about_z(YAW))}}


def play_until(ros, remaining, publish, condition):
    """At up to four times real time, so that the map search keeps up."""
    while not (result := condition()):
        portion = list(islice(remaining, 22))
        assert portion, ros.latest("estimator")
        for sample in portion:
            publish(sample)
        ros.spin(0.05)
    return result
