"""Finds faults, names their causes, and bounds the errors that they could cause unseen."""
