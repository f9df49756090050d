"""Range-only SLAM from an IMU and a UWB tag. The names in `__all__` are the public API."""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .estimator import Estimator
    from .estimator.continuous import ContinuousOdometry
    from .parameters import Config, ConfigError
    from .types import Landmark, Odometry, Status

__all__ = ["Config", "ConfigError", "ContinuousOdometry", "Estimator", "Landmark", "Odometry",
           "Status"]

_HOMES = {
    "Config": ".parameters",
    "ConfigError": ".parameters",
    "ContinuousOdometry": ".estimator.continuous",
    "Estimator": ".estimator",
    "Landmark": ".types",
    "Odometry": ".types",
    "Status": ".types",
}


def __getattr__(name: str) -> Any:
    # Lazy, so that an entry point can call `limit_blas_threads` before NumPy loads.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)


def limit_blas_threads() -> None:
    """On matrices this small, more threads only burn cores. Call before importing NumPy."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
