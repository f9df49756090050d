"""Samples in, estimates out: time ordering, outliers, the map search, and health."""

from .core import Estimator
from .faults import FaultLog

__all__ = ["Estimator", "FaultLog"]
