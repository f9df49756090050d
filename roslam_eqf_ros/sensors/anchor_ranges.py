"""Ranges between two anchors, which shape the map before the vehicle moves."""

from .stream import Stream

STREAM = Stream("anchor_ranges", "ranges between anchors", ("range",), ids=("anchor", "other"))
