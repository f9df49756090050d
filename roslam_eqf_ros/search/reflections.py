"""The symmetries that leave a fit's ranges as they are, or nearly."""

from collections.abc import Iterator

import numpy as np

from ..geometry import Array, so3, sot3
from ..graph.fit import Fit
from ..graph.problem import Problem
from .multilateration import Footprints, with_anchors
from .starts import registered

UPRIGHT = 0.95  # the cosine within which a plane's normal counts as vertical


def mirror_planes(problem: Problem, fit: Fit) -> tuple[Array, Array]:
    """For each anchor: the normal of the plane of the path from which it was heard, and its
    height over that. Where its side is known, the plane that matters is the upright one."""
    _, centres, axes, _ = Footprints.of(problem, fit)
    normals = axes[:, :, 0]
    if problem.model.side:
        normals = np.cross(axes[:, :, 2], sot3.E3) + 1e-9
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return normals, ((fit.landmarks[:, :3] - centres) * normals).sum(1)


def mirrored(problem: Problem, fit: Fit, chosen: Array) -> Fit:
    """The chosen anchors at their mirror images, and the path as it is."""
    normals, heights = mirror_planes(problem, fit)
    return with_anchors(problem, fit, chosen, fit.landmarks[:, :3] - 2 * heights[:, None] * normals)


def whole_reflections(problem: Problem, fit: Fit) -> Iterator[Fit]:
    """Path and map reflected together, in each plane that the motion may not tell from."""
    axes = np.linalg.eigh(np.cov(fit.positions.T))[1].T
    normals = [*axes[:2], *([sot3.E3] if abs(axes[0, 2]) < UPRIGHT else [])]
    known = problem.prior.belief.landmarks
    if len(known) > 2:
        normals += list(np.linalg.eigh(np.cov(known[:, :3].T))[1].T[: 1 + problem.model.level])
    for normal in normals:
        if not (problem.model.side and abs(normal[2]) > UPRIGHT):
            yield registered(problem, _reflected(problem, fit, normal))
    yield from driven_backwards(problem, fit)


def driven_backwards(problem: Problem, fit: Fit) -> Iterator[Fit]:
    """The same path with the IMU facing the other way, which only its accelerometer can tell."""
    if problem.model.wheeled and problem.model.inertial:
        turned = turned_mount(problem, fit, np.pi)
        if not problem.gauge.origin_observed:  # the first node pins the heading, so the world turns
            turned = turned.moved(problem.layout, np.pi, fit.positions[0], fit.positions[0])
        yield turned


def overturned(problem: Problem, fit: Fit) -> Fit:
    """The mirror image, flown upside down. A multirotor's accelerometer reads only its thrust,
    so this is what fits as well if that axis is reversed."""
    image = _reflected(problem, fit, so3.IDENTITY[0])
    image = image._replace(rotations=so3.from_rpy(np.pi, 0, 0) @ fit.rotations)
    start, heading_error = image.positions[0], problem.start_error(image)[2]
    return image.moved(problem.layout, -heading_error, start, start)


def _reflected(problem: Problem, fit: Fit, normal: Array) -> Fit:
    mirror, centre = so3.IDENTITY - 2 * np.outer(normal, normal), fit.positions[0]
    path = fit._replace(velocities=fit.velocities @ mirror,
                        positions=(fit.positions - centre) @ mirror + centre)
    return with_anchors(problem, path, slice(None),
                        (fit.landmarks[:, :3] - centre) @ mirror + centre)


def turned_mount(problem: Problem, fit: Fit, yaw: float) -> Fit:
    """The same path, with the IMU turned on the vehicle."""
    calibration, own = fit.calibration.copy(), problem.layout["mount_yaw"]
    calibration[:, own] = (calibration[:, own] + yaw + np.pi) % (2 * np.pi) - np.pi
    turn = so3.exp(-yaw * problem.model.mount.rotation[2])
    return fit._replace(rotations=fit.rotations @ turn, calibration=calibration)


def forward_speeds(problem: Problem, fit: Fit) -> Array:
    """By node, along the direction that the fit takes for the vehicle's front."""
    (yaw,) = fit.calibration[-1, problem.layout["mount_yaw"]]
    ahead = fit.rotations @ problem.model.mount.rotation.T @ [np.cos(yaw), np.sin(yaw), 0]
    return (ahead * fit.velocities).sum(1)
