"""The odometry that never jumps, through the re-seeds of a cold start."""

import numpy as np
import pytest
from flights import S, settled
from scipy.spatial.transform import Rotation

from roslam_eqf_ros import ContinuousOdometry


@pytest.fixture(scope="module")
def paths():
    run, samples = settled()
    in_map, continuous = run.feed(s for s in samples if s.stamp < 65 * S).rows, ContinuousOdometry()
    return in_map, [continuous.follow(row) for row in in_map]


def arrays(rows):
    return (np.array([row.stamp for row in rows]) / S, np.array([row.position for row in rows]),
            Rotation.from_quat([row.orientation for row in rows]))


def unexplained(rows):
    """The largest step and turn that the twist does not give."""
    t, positions, attitudes = arrays(rows)
    velocities, rates = (np.array([row[field] for row in rows[:-1]]) * np.diff(t)[:, None]
                         for field in (3, 4))
    steps = np.diff(positions, axis=0) - attitudes[:-1].apply(velocities)
    turns = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec() - rates
    return np.linalg.norm(steps, axis=1).max(), np.linalg.norm(turns, axis=1).max()


def test_it_never_jumps_where_the_pose_in_the_map_does(paths):
    (map_step, map_turn), (step, turn) = map(unexplained, paths)
    assert map_step > 1 and step < 0.01
    assert turn < 0.01 < map_turn


def test_it_keeps_the_shape_of_the_path_and_the_tilt(paths):
    (_, ours, our_attitudes), (_, theirs, their_attitudes) = (
        arrays([row for row in rows if row.stamp > 55 * S]) for rows in paths)
    way = our_attitudes[0].inv().apply(ours[-1] - ours[0])
    assert np.linalg.norm(way) > 5
    assert way == pytest.approx(their_attitudes[0].inv().apply(theirs[-1] - theirs[0]), abs=0.5)
    ups = [attitudes.inv().apply([0, 0, 1]) for attitudes in (our_attitudes, their_attitudes)]
    assert np.abs(ups[0] - ups[1]).max() < 0.01


def test_a_gap_or_a_clock_that_steps_back_moves_nothing(paths):
    row, continuous = paths[0][-1], ContinuousOdometry()
    poses = [continuous.follow(row._replace(stamp=stamp)) for stamp in (100 * S, 200 * S, 5 * S)]
    assert {pose.position for pose in poses} == {(0.0, 0.0, 0.0)}
