"""The line parser, on documented lines and on seeded damage to them."""

import math

import pytest
from dwm1001_emulator import BANNER, lec, les
from hypothesis import given, settings
from hypothesis import strategies as st

from roslam_eqf_ros.io.drivers.dwm1001_lines import Line, parse_line

seeded = settings(derandomize=True, deadline=None, max_examples=200, database=None)
epochs = st.dictionaries(st.integers(0, 0xFFFF).map("{:04X}".format),
                         st.integers(1, 9999).map(lambda cm: cm / 100),
                         min_size=1, max_size=4).map(lambda ranges: tuple(ranges.items()))
formats = st.sampled_from([lec, les])
TWO = (("1A2B", 4.12), ("0C91", 3.07))


@pytest.mark.parametrize(("raw", "line"), [
    (b"DIST,2,AN0,1A2B,0.00,0.00,0.00,4.12,AN1,0C91,0.00,0.00,0.00,3.07", Line("lec", TWO)),
    (b"dwm> " + lec(TWO, False) + b",POS,nan,nan,nan,0\r", Line("lec", TWO)),
    (b"\x00\xff" + lec(TWO), Line("lec", TWO)),
    (b"DIST,0", Line("lec")),
    (b"leaps> 1a2b[0.00,0.00,0.00,100]=4.12 0C91[6.00,0.00,1.50,100]=3.07 POS[2.91,2.40,0.85,61]",
     Line("les", TWO)),
    *((line, Line("chatter")) for line in (*BANNER.splitlines(), b"dwm> lec", b"dwm> ",
                                           b"[000541.880 INF] sys: fw2", b"POS,2.91,2.40,0.85,61")),
    (b"DIST,3" + lec(TWO)[6:], Line("garbled")),
    (b"DIST,3" + lec(TWO, False)[6:] + b",AN1,5E10,0.00,0.00,0.00,0.00", Line("garbled")),
    (lec(TWO, False)[:-1], Line("garbled")),
    (les(TWO, False) * 2, Line("garbled")),
    (b"1A2B[0.00,0.00,0.00]=4.12 " * 10_000, Line("garbled")),
], ids=lambda value: repr(value)[:40])
def test_known_lines(raw, line):
    assert parse_line(raw) == line


@seeded
@given(epochs, formats, st.booleans())
def test_a_whole_line_gives_its_ranges_with_ids_as_text(ranges, write, position):
    assert parse_line(write(ranges, position)) == (write.__name__, ranges)


@seeded
@given(epochs, formats, st.integers(0, 200), st.integers(0, 200))
def test_a_piece_of_a_line_never_gives_a_wrong_range(ranges, write, start, length):
    assert set(parse_line(write(ranges)[start:start + length]).ranges) <= set(ranges)


@seeded
@given(epochs, epochs, formats, st.integers(1, 200))
def test_a_line_cut_off_by_the_next_never_gives_a_wrong_range(first, second, write, cut):
    assert set(parse_line(write(first)[:cut] + write(second)).ranges) <= {*first, *second}


@seeded
@given(epochs, formats, st.integers(0, 200), st.binary(max_size=30))
def test_any_bytes_anywhere_give_only_well_formed_ranges(ranges, write, place, noise):
    whole = write(ranges)
    for raw in (noise, whole[:place] + noise + whole[place:]):
        for anchor, distance in parse_line(raw).ranges:
            assert f"{int(anchor, 16):04X}" == anchor and math.isfinite(distance)
