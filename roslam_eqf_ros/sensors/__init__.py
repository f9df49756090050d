"""Everything that corrects the estimate: one file for each sensor."""

from . import anchor_ranges, gnss, height, odometry, rangefinder

STREAMS = {module.STREAM.name: module.STREAM
           for module in (odometry, height, rangefinder, gnss, anchor_ranges)}
TABLE = tuple(parameter for stream in STREAMS.values() for parameter in stream.parameters())
