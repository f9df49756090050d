"""Matching the ids of a map to those that are heard."""

import pytest

from roslam_eqf_ros.ids import match_ids


@pytest.mark.parametrize(("known", "heard", "matches"), [
    (["1a2b", "0x0C91", "door"], ["1A2B", "0c91", "door", "77"],
     {"1A2B": "1a2b", "0c91": "0x0C91", "door": "door"}),
    (["Door"], ["door"], {}),
    (["0123"], ["123"], {}),
    (["a", "A"], ["A", "0xa"], {"A": "A"}),
    (["a"], ["A", "0xa"], {}),
    (["a"], ["A", "a", "a"], {"a": "a"}),
])
def test_hexadecimal_ids_match_unless_two_would_merge(known, heard, matches):
    assert match_ids(iter(known), iter(heard)) == matches
