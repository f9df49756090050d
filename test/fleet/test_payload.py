"""What goes over the wire, and what happens to anything else."""

import json
import pickle
import zlib
from dataclasses import replace

import numpy as np
import pytest
from made_maps import joint_covariance, map_of, site
from made_shares import share_of

from roslam_eqf_ros.faults import FaultLog
from roslam_eqf_ros.fleet import Ledger
from roslam_eqf_ros.fleet.payload import MAX_SIZE, decode, encode
from roslam_eqf_ros.merging import Transform
from roslam_eqf_ros.types import MAX_ANCHORS

SHARE = share_of(1, map_of(site(8), 1))
GOOD = encode(SHARE)


def packed(content):
    return GOOD[:5] + zlib.compress(content)


def edited(**changes):
    header, _, table = zlib.decompress(GOOD[5:]).partition(b"\n")
    return packed(json.dumps(json.loads(header) | changes).encode() + b"\n" + table)


def test_a_share_comes_back_as_it_was_sent():
    placement = Transform(0.3, np.array([1.0, 2, 3]), np.array([5e5, 5e6 + 0.001, 400]))
    sent = SHARE._replace(placement=placement, frame=SHARE.frame._replace(origin=(47, 8, 450)))
    back = decode(encode(sent))
    assert back[:5] == sent[:5] and list(back.claims) == list(sent.claims)
    assert (back.placement.points(np.ones(3)) == placement.points(np.ones(3))).all()
    for ours, theirs in zip(sent.marks, back.marks, strict=True):
        assert (ours.position == theirs.position).all()
        assert theirs.covariance == pytest.approx(ours.covariance, abs=1e-6)
    assert joint_covariance(back.marks) == pytest.approx(joint_covariance(sent.marks), abs=1e-5)


def test_the_largest_map_is_within_the_limit():
    share = share_of(1, map_of(site(MAX_ANCHORS), 1, modes=30))
    assert len(decode(encode(share)).claims) == MAX_ANCHORS


BAD = {
    "empty": (b"", "not a shared map"),
    "a pickle": (pickle.dumps(SHARE), "not a shared map"),
    "a later format": (GOOD[:4] + b"\x02" + GOOD[5:], "version 2"),
    "cut": (GOOD[:-9], "cut short"),
    "a flipped bit": (GOOD[:-1] + bytes([GOOD[-1] ^ 1]), "corrupt"),
    "large": (GOOD + bytes(MAX_SIZE), "over the limit"),
    "large when unpacked": (packed(bytes(2 * MAX_SIZE)), "over the limit"),
    "no JSON": (packed(b"{\n"), "not valid"),
    "nested": (packed(b"[" * 100_000), "not valid"),
    "too few ids": (edited(anchors=["1"]), "ids do not match"),
    "one id twice": (edited(anchors=["1"] * 8), "ids do not match"),
    "numbers for ids": (edited(anchors=list(range(8))), "no text"),
    "half a character": (edited(vehicle="\ud800"), "not valid"),
    "no date": (edited(version=float("nan")), "out of range"),
    "a negative key": (edited(key=-1), "no key"),
    "off the earth": (edited(frame=[1, 0, 1, [91, 0, 0]]), "out of range"),
    "no place": (encode(share_of(1, [replace(SHARE.marks[0], position=np.full(3, np.nan))])),
                 "position is out of range"),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_payload_is_counted_with_its_cause_and_changes_nothing(case):
    (payload, cause), faults = BAD[case], FaultLog()
    ledger = Ledger(0, faults)
    ledger.receive(payload)
    assert faults.dropped == {"fleet_bad_payload": 1} and not ledger.shares
    assert cause in faults.notices["fleet_bad_payload"]
