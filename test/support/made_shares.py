"""Shares of made maps, as vehicles would send them."""

from roslam_eqf_ros.fleet.share import FREE, Claim, Frame, Share


def share_of(key, marks, date=None, kind=FREE, vehicle=None):
    """In a frame of its own. By default the lower key is the older."""
    date = float(key if date is None else date)
    return Share(key, vehicle or f"v{key}", date, date, Frame(kind, date, key), None,
                 {mark.anchor: Claim(mark, date, date) for mark in marks})
