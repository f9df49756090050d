"""Where each state is, for the filter, the search and the readout alike.

An error vector holds the pose (attitude, velocity, position), then the calibration blocks that
the motion source and the factors declare, then each anchor's position and own range offset.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..geometry import Array

Indices = NDArray[np.intp]
# Derivatives of (n, d) errors, each of which broadcasts to (n, d, size). They go by `attitude` (a
# turn about the map's axes), `velocity`, `position`, `travel`, the name of a block, or `anchors`.
Jacobians = dict[str, Array]

POSE, ANCHOR = 9, 4  # entries
ATTITUDE, VELOCITY, POSITION = slice(0, 3), slice(3, 6), slice(6, 9)
YAW = 2
FIXED = 1e-6  # standard deviation of a state that is switched off
UNKNOWN = 100.0  # m; that of a zero which has stepped
BIASES = "biases"  # stands for every block that has a `step`


class Block(NamedTuple):
    """Calibration states that start at zero. All sizes are standard deviations."""

    name: str
    sigma: tuple[float, ...]
    drift: float = 0.0  # per √s
    faulty: float = 0.0  # on a device that is badly off; used only once the data asks for it
    step: float = 0.0  # of a sudden change
    wanders: bool = False  # too quickly for the search to hold it constant over a window
    height: bool = False  # a z in the map frame, so it moves with that
    slope_of: str = ""  # the height at the map's origin, of which it is the rise along x and y


class Layout:
    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = {block.name: block for block in blocks}
        sizes = [len(block.sigma) for block in self.blocks.values()]
        ends = np.cumsum(sizes).tolist()
        self._slices = {name: slice(end - size, end)
                        for name, size, end in zip(self.blocks, sizes, ends, strict=True)}
        self.size, self.core = ends[-1], POSE + ends[-1]
        # Within the whole error, by the names that `Jacobians` use.
        self.columns = {"attitude": ATTITUDE, "velocity": VELOCITY, "position": POSITION} | {
            name: slice(POSE + part.start, POSE + part.stop) for name, part in self._slices.items()}
        sigma = np.concatenate([block.sigma for block in self.blocks.values()])
        self.variance = np.maximum(sigma, FIXED) ** 2
        self.drift = np.repeat([block.drift for block in self.blocks.values()], sizes) ** 2
        self.step = np.repeat([block.step for block in self.blocks.values()], sizes) ** 2
        self.heights = np.repeat([block.height for block in self.blocks.values()], sizes)

    def jump(self, stepped: Iterable[str]) -> Array:
        """The variance that the calibration gains when these zeros, or the `BIASES`, step."""
        variance = np.zeros(self.size)
        for name in stepped:
            if name == BIASES:
                variance += self.step
            else:
                variance[self[name]] += UNKNOWN**2
        return variance

    def __getitem__(self, name: str) -> slice:
        """Within the calibration."""
        return self._slices[name]

    def rows(self, name: str) -> Indices:
        """Within the whole error."""
        return np.arange(POSE, self.core)[self[name]]

    def anchors(self, slots: Sequence[int] | Indices, width: int = ANCHOR) -> Indices:
        """The first `width` rows of each of these anchors, a line for each."""
        return self.core + ANCHOR * np.asarray(slots, np.intp)[:, None] + np.arange(width)


class Belief(NamedTuple):
    """A state whose errors are plain differences in the map frame."""

    pose: Array  # 5x5
    calibration: Array
    landmarks: Array  # (n, 4): position and own range offset
    covariance: Array

    def only(self, layout: Layout, slots: Sequence[int]) -> "Belief":
        rows = np.r_[: layout.core, layout.anchors(slots).ravel()]
        return self._replace(landmarks=self.landmarks[list(slots)],
                             covariance=self.covariance[np.ix_(rows, rows)])
