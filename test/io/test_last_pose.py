"""When the pose is kept for the next start, and when it is not."""

import math
from contextlib import closing

import numpy as np
import pytest

from roslam_eqf_ros.estimator import FaultLog
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.messages.heading import about_z
from roslam_eqf_ros.parameters import ConfigError
from roslam_eqf_ros.ros.last_pose import LastPose
from roslam_eqf_ros.types import Odometry

SAVED = (1.0, 2.0, 0.5, 179.0)


def after(path, state, pose=SAVED, speed=0.0, is_final=False):
    """The pose that the next start finds, and the faults."""
    odometry = Odometry(0, pose[:3], about_z(math.radians(pose[3])), (speed, 0, 0), (0, 0, 0),
                        np.eye(6), np.eye(6))
    faults = FaultLog()
    with closing(LastPose(str(path), faults)) as last:
        last.update(odometry, state, is_final)
    with closing(LastPose(str(path), faults)) as last:
        return last.pose, faults


@pytest.mark.parametrize(("state", "pose", "speed", "is_final", "kept"), [
    ("tracking", (5, 2, 0.5, 0), 0, False, (5, 2, 0.5, 0)),
    ("converged", (1.1, 2, 0.5, -179), 0, False, SAVED),  # not worth a write
    ("converged", (5, 2, 0.5, 179), 1, False, ()),
    ("converged", (1, 2, 0.5, 90), 1, False, ()),
    ("converged", (5, 2, 0.5, 0), 1, True, (5, 2, 0.5, 0)),
    ("position_only", (5, 2, 0.5, 0), 0, True, ()),
    ("position_only", SAVED, 0, True, SAVED),
    ("lost", (5, 2, 0.5, 0), 0, True, SAVED),
])
def test_the_file_holds_a_good_pose_or_none(tmp_path, state, pose, speed, is_final, kept):
    path = tmp_path / "pose.yaml"
    after(path, "converged")
    assert load_config([path])["start.pose"] == SAVED
    assert after(path, state, pose, speed, is_final)[0] == kept


@pytest.mark.parametrize("text", ["range.sigma: 0.2\nstart.pose: [0, 0, 0, 0]", "anchor,x,y,z"])
def test_another_file_is_refused(tmp_path, text):
    (path := tmp_path / "my.yaml").write_text(text)
    with pytest.raises(ConfigError, match="start.pose_file"):
        after(path, "converged")
    assert path.read_text() == text


def test_a_failed_write_is_reported(tmp_path):
    (tmp_path / "file").touch()
    _, faults = after(tmp_path / "file" / "pose.yaml", "converged")
    assert "start.pose_file" in faults.notices["pose_not_saved"]
