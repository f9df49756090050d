"""Shares and beacons as bytes: a tag, a version, and then compressed JSON and a table."""

import json
import math
import zlib
from typing import Any

import numpy as np

from ..estimator.intake import MAX_ID_LENGTH
from ..graph.gaussian import root
from ..merging import Transform
from ..merging.gaussian_map import GaussianMap, outer
from ..types import MAX_ANCHORS, Landmark
from .share import FREE, Beacon, Claim, Frame, Share

TAG, VERSION = b"EQFM", 1
MAX_SIZE = 4_000_000  # bytes, packed or not; the largest map takes 2.5 million
MAX_NAME = 256
_MODES = 24
_FAR, _VAGUE = 1e8, 1e4  # m: beyond any coordinate on the earth, and any anchor's error
_ANCHOR = np.dtype([("position", "<f8", 3), ("dates", "<f8", 2), ("has_moved", "u1"),
                    ("offset", "<f4"), ("offset_sigma", "<f4"), ("root", "<f4", (3, 3)),
                    ("joint", "<f4", (4, 4 + _MODES))])
_HELD = np.dtype([("key", "<u8"), ("version", "<f8")])


class BadPayload(ValueError):
    """The message says what is wrong with it."""


def encode(item: Share | Beacon) -> bytes:
    if isinstance(item, Beacon):
        header, table = {"is": "beacon"}, np.array(list(item.versions.items()), _HELD)
    else:
        header, table = _header(item), _table(item)
    return TAG + bytes([VERSION]) + zlib.compress(
        json.dumps(header).encode() + b"\n" + table.tobytes(), 1)


def _header(share: Share) -> dict[str, Any]:
    move = share.placement
    return {
        "is": "share", "key": share.key, "vehicle": share.vehicle, "born": share.born,
        "version": share.version, "frame": share.frame, "anchors": list(share.claims),
        "placement": move and [move.yaw, *move.source.tolist(), *move.target.tolist()],
        "north": next((mark.north for mark in share.marks), None),
    }


def _table(share: Share) -> np.ndarray:
    table, marks = np.zeros(len(share.claims), _ANCHOR), share.marks
    if not marks:
        return table
    gaussian = GaussianMap.of(marks)
    shared, rest = gaussian.shared[..., :_MODES], gaussian.shared[..., _MODES:]
    table["position"], table["offset"] = gaussian.points, gaussian.means[:, 3]
    table["dates"] = [(claim.since, claim.until) for claim in share.claims.values()]
    table["has_moved"] = [claim.has_moved for claim in share.claims.values()]
    table["offset_sigma"] = [mark.offset_sigma for mark in marks]
    table["root"] = root(np.array([mark.covariance for mark in marks]))  # no root is indefinite
    table["joint"][..., :4] = root(gaussian.own + outer(rest))
    table["joint"][..., 4:4 + shared.shape[2]] = shared
    return table


def decode(payload: bytes) -> Share | Beacon:
    text, _, table = _unpacked(payload).partition(b"\n")
    try:
        header = json.loads(text)
        if header["is"] == "beacon":
            return Beacon(dict(np.frombuffer(table, _HELD).tolist()))
        return _share(header, np.frombuffer(table, _ANCHOR))
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise BadPayload(f"its content is not valid ({error!s:.80})") from None


def _unpacked(payload: bytes) -> bytes:
    if not payload.startswith(TAG) or payload == TAG:
        raise BadPayload("it is not a shared map")
    if (version := payload[len(TAG)]) != VERSION:
        raise BadPayload(f"it has version {version} of the format, and this node reads {VERSION}")
    stream = zlib.decompressobj()
    try:
        data = stream.decompress(payload[len(TAG) + 1:MAX_SIZE], MAX_SIZE)
    except zlib.error:
        raise BadPayload("it is corrupt") from None
    if max(len(payload), len(data)) >= MAX_SIZE:
        raise BadPayload(f"it is over the limit of {MAX_SIZE} bytes")
    if not stream.eof:
        raise BadPayload("it is cut short")
    return data


def _share(header: dict[str, Any], table: np.ndarray) -> Share:
    kind, founded, key, origin = header["frame"]
    if origin is not None:
        latitude, longitude, height = origin
        origin = _number(latitude, 90), _number(longitude, 360), _number(height, _FAR)
    frame = Frame(_whole(kind, FREE), _number(founded), _whole(key), origin)
    placement = None
    if header["placement"] is not None:
        yaw, *ends = (_number(value, _FAR) for value in header["placement"])
        source, target = np.reshape(ends, (2, 3))
        placement = Transform(yaw, source, target)
    north = None if header["north"] is None else _number(header["north"])
    return Share(_whole(header["key"]), _text(header["vehicle"], MAX_NAME), _number(header["born"]),
                 _number(header["version"]), frame, placement,
                 _claims(header["anchors"], table, north))


def _claims(ids: list[Any], table: np.ndarray, north: float | None) -> dict[str, Claim]:
    if not len(set(ids)) == len(ids) == len(table) <= MAX_ANCHORS:
        raise ValueError("the ids do not match the table, or are too many")
    for column in _ANCHOR.names or ():
        limit = {"position": _FAR, "dates": math.inf}.get(column, _VAGUE)
        if not (np.abs(table[column]) < limit).all():
            raise ValueError(f"a number in {column} is out of range")
    marks = [
        Landmark(_text(name, MAX_ID_LENGTH), position, covariance, offset=offset,
                 offset_sigma=abs(sigma), joint=joint, north=north)
        for name, position, covariance, offset, sigma, joint in zip(
            ids, table["position"].copy(), outer(table["root"].astype(float)),
            table["offset"].tolist(), table["offset_sigma"].tolist(), table["joint"].astype(float),
            strict=True)]
    return {mark.anchor: Claim(mark, since, until, bool(has_moved))
            for mark, (since, until), has_moved
            in zip(marks, table["dates"].tolist(), table["has_moved"], strict=True)}


def _number(value: Any, limit: float = 1e15) -> float:
    if not abs(value) <= limit:
        raise ValueError(f"{value} is out of range")
    return float(value)


def _whole(value: Any, limit: int = 2**53) -> int:
    if not (isinstance(value, int) and 0 <= value <= limit):
        raise ValueError(f"{value} is no key or kind")
    return value


def _text(value: Any, limit: int) -> str:
    if not (isinstance(value, str) and 0 < len(value.encode()) <= 4 * limit
            and len(value) <= limit):
        raise ValueError("a name is empty, too long or no text")
    return value
