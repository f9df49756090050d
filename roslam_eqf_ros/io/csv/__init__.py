"""Recordings, truth and maps as tables of text."""
