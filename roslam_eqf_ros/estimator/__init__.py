"""Samples in, estimates out: time ordering, outliers, the map search, and health."""

from ..faults import FaultLog
from .core import Estimator

__all__ = ["Estimator", "FaultLog"]
