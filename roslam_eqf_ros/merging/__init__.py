"""Aligns, compares and merges maps, given as lists of `Landmark`."""

from .alignment import Alignment, Mismatch, Unlinked, align
from .merge import Merged, merge
from .transform import Transform

__all__ = ["Alignment", "Merged", "Mismatch", "Transform", "Unlinked", "align", "merge"]
