"""The factors between successive nodes: the preintegrated motion, and the blocks' random walks."""

from functools import cached_property

import numpy as np

from ..factors.range import acceleration_memory
from ..filters.layout import POSE
from ..filters.step import FALL, POINT
from ..geometry import Array, se23, so3
from .fit import Fit
from .gauge import ANY_SPEED
from .problem import Problem
from .terms import Term

NOISE_LIMIT = 4.0  # standard deviations; a larger residual is a misfit, and not noise


class Motion:
    """About a reference attitude these factors are linear, which keeps the basins wide."""

    def __init__(self, problem: Problem, reference: Fit) -> None:
        self._problem, self._reference = problem, reference
        durations, calibration = problem.durations[:, None], reference.calibration[0]
        self._turn, kick, shift = se23.parts(problem.motions(calibration))
        self._kick = so3.rotate(reference.rotations[:-1], kick)
        self._shift = so3.rotate(reference.rotations[:-1], shift)
        # These two as in `State`.
        self.pace = self._shift / durations * (not problem.model.inertial)
        self.acceleration = self._kick / durations + problem.model.gravity
        blur, delay = (calibration[problem.layout[name]].item()
                       for name in ("range_blur", "range_delay"))
        if memory := acceleration_memory(blur, delay):
            # Each interval's mean is centred on its ranges, so half of it lies before them.
            ends = np.cumsum(problem.durations)
            past = np.exp((ends - (ends[:, None] - durations / 2)).clip(max=0) / memory)
            self.acceleration = np.diff(past, prepend=0) @ self.acceleration

    def recalibrated(self, term: Term) -> Array:
        """A term's rows, whose points were integrated under the calibration of their day."""
        problem, layout = self._problem, self._problem.layout
        if not (problem.model.inertial and term.rows.size):
            return term.rows
        used = problem.batch.preintegrations.calibration
        change = self._reference.calibration[0, : used.shape[1]] - used
        force = -problem.model.gravity @ self._reference.rotations[1:]
        error = change[:, layout["accel_bias"]] + change[:, layout["accel_scale"]] * force
        rows = term.rows.copy()
        rows[:, POINT] -= rows[:, FALL, None] * error[term.interval]
        return rows

    def values(self, nodes: Array, constants: Array) -> Array:
        """Each interval's unknowns and a one, so that `matrix @ values` gives its residuals."""
        width = self._problem.structure.width
        values = np.ones((len(nodes) - 1, self._problem.structure.column_count))
        values[:, :width], values[:, width : 2 * width] = nodes[:-1], nodes[1:]
        values[:, 2 * width : -1] = constants
        return values

    @cached_property
    def matrix(self) -> Array:
        """Whitened, in the columns of an interval's block."""
        return self._matrix(self._kick, self._shift)

    def matrix_at_fit(self) -> Array:
        """The same at the reference, but with the motion that was fitted as the lever of the
        attitude. The measured one holds noise, which would pass for motion that shows the heading.
        """
        fit, gravity = self._reference, self._problem.model.gravity
        durations = self._problem.durations[:, None]
        kick = np.diff(fit.velocities, axis=0) - durations * gravity
        coasted = durations * (fit.velocities[:-1] + durations / 2 * gravity)
        return self._matrix(kick, np.diff(fit.positions, axis=0) - coasted)

    def _matrix(self, kick: Array, shift: Array) -> Array:
        problem, structure = self._problem, self._problem.structure
        width = structure.width
        matrix = np.zeros((structure.intervals, structure.motion_rows, structure.column_count))
        matrix[:, :POSE] = self._preintegrated(kick, shift)

        rows = np.arange(POSE, width)
        variance = problem.layout.drift[structure.wandering] * problem.durations[:, None]
        for interval, zeros in problem.batch.released.items():
            variance[interval] += problem.layout.jump(zeros)[structure.wandering]
        walk = np.sqrt(variance)
        matrix[:, rows, width + rows], matrix[:, rows, rows] = 1 / walk, -1 / walk
        # A weak pull on each velocity keeps dead reckoning from running away. From a known start
        # there is no need, and over a whole site it would shrink the map.
        if not (problem.prior.start_known and problem.model.inertial):
            rows = width + np.arange(3)
            matrix[:, rows, rows + 3] = 1 / (ANY_SPEED * problem.model.velocity_freedom)
        return matrix

    def _preintegrated(self, kick: Array, shift: Array) -> Array:
        problem, reference, structure = self._problem, self._reference, self._problem.structure
        durations, gravity = problem.durations[:, None], problem.model.gravity
        before, after = reference.rotations[:-1], reference.rotations[1:]
        width, own = structure.width, problem.motion_jacobian.shape[2]

        rows = np.zeros((structure.intervals, POSE, structure.column_count))
        rows[:, :, :POSE], rows[:, :, width : width + POSE] = -np.eye(POSE), np.eye(POSE)
        rows[:, 3:6, :3], rows[:, 6:, :3] = so3.skew(kick), so3.skew(shift)
        rows[:, 6:, 3:6] = -durations[:, None] * so3.IDENTITY
        rows[:, :3, -1] = so3.log(after @ (before @ self._turn).swapaxes(1, 2))
        rows[:, 3:6, -1] = -self._kick - durations * gravity
        rows[:, 6:, -1] = -self._shift - durations**2 / 2 * gravity

        in_body = before.swapaxes(1, 2)[:, None] @ rows.reshape(len(rows), 3, 3, -1)
        rows = in_body.reshape(rows.shape)
        rows[:, :, 2 * width : 2 * width + own] = -problem.motion_jacobian
        rows[:, :, -1] += problem.motion_jacobian @ reference.calibration[0, :own]
        rows = problem.motion_whitener @ rows
        rows[:, :3] /= problem.noise.factor("turn")
        rows[:, 3:] /= problem.noise.factor("travel")
        self._in_source_units(rows if problem.model.inertial else rows[:, 3:])
        return rows

    def _in_source_units(self, rows: Array) -> None:
        """Count the source's errors in its own units, or scaling it down would quieten it."""
        problem, reference, structure = self._problem, self._reference, self._problem.structure
        names = ["gyro_scale", "accel_scale", "accel_scale"]
        names = names if problem.model.inertial else ["odometry_scale"] * 2
        entries = np.concatenate([np.resize(problem.layout.rows(name) - POSE, 3) for name in names])
        scale = reference.calibration[0, entries]
        rows /= 1 - scale[:, None]
        constants = reference.calibration[0, structure.constants]
        slope = so3.rotate(rows, self.values(problem.nodes(reference), constants))
        slope *= (np.abs(slope) < NOISE_LIMIT) / (1 - scale)
        rows[:, range(len(entries)), 2 * structure.width + entries] += slope
        rows[:, :, -1] -= slope * scale
