"""The Lie groups SO(3), SE₂(3) and SOT(3), and the log-polar chart."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
