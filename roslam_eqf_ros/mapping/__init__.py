"""The back end: a sliding window in front of a global map of submaps."""
