"""Maps of a known site, with errors drawn from the covariance that they state."""

import numpy as np

from roslam_eqf_ros.merging import Transform
from roslam_eqf_ros.types import Landmark


def site(count=24, seed=0):
    """Anchors by id, in columns of four along x, 12 m apart."""
    random = np.random.default_rng(seed)
    return {str(k): np.array([12.0 * (k // 4), 12.0 * (k % 4), 4]) + random.uniform(-2, 2, 3)
            for k in range(count)}


def map_of(anchors, seed, rows=slice(None), sigma=0.05, bend=0.05, scale=1.0, modes=3):
    """In a frame of its own. Its shared errors are smooth, as a path's drift leaves them."""
    random = np.random.default_rng(seed)
    names = list(anchors)[rows]
    points = np.array([anchors[name] for name in names])
    phases = points @ random.normal(0, 0.05, (3, 4 * modes)) + random.uniform(0, 7, 4 * modes)
    shared, noise = bend * np.sin(phases).reshape(-1, 4, modes), random.normal(size=modes)
    marks = []
    for name, point, columns in zip(names, points, shared, strict=True):
        joint = np.hstack([sigma * np.diag([1, 1.5, 2, 0.5]), columns])
        error, covariance = joint @ np.append(random.normal(size=4), noise), joint @ joint.T
        marks.append(Landmark(name, point + error[:3], covariance[:3, :3], offset=error[3],
                              offset_sigma=covariance[3, 3] ** 0.5, joint=joint))
    frame = Transform(random.uniform(-3, 3), points[0], random.normal(0, 3, 3), scale)
    return frame.landmarks(marks)


def survey_of(anchors):
    return [Landmark(name, place) for name, place in anchors.items()]


def places(marks):
    return {mark.anchor: mark.position for mark in marks}


def shape_error(marks, anchors):
    """The root mean square error of the distances between anchors, which needs no frame."""
    ours = np.array([mark.position for mark in marks])
    true = np.array([anchors[mark.anchor] for mark in marks])
    lengths = [np.linalg.norm(one[:, None] - one, axis=2) for one in (ours, true)]
    return np.sqrt(np.mean(np.subtract(*lengths) ** 2))


def joint_covariance(marks):
    """Of all positions and offsets, in the order of the ids."""
    joints = np.array([mark.joint for mark in sorted(marks, key=lambda mark: mark.anchor)])
    shared = joints[..., 4:].reshape(4 * len(joints), -1)
    covariance = shared @ shared.T
    for k, own in enumerate(joints[..., :4]):
        covariance[4 * k : 4 * k + 4, 4 * k : 4 * k + 4] += own @ own.T
    return covariance
