"""Radios that the package talks to itself."""
