"""Parses the lines that a DWM1001 tag prints in its UART shell.

They carry no checksum, so a line is taken only if all of it fits the grammar.
"""

import re
from typing import Literal, NamedTuple

MAX_LINE = 1024  # bytes; a line with four anchors is under 200
PROMPT = re.compile(rb"(?:dwm|leaps)> ?")

_ID = r"[0-9A-Fa-f]{4}"
_METRES = r"-?\d{1,6}\.\d\d"
_COORDINATE = rf"(?:{_METRES}|-?nan)"
_POINT = ",".join([_COORDINATE] * 3)
_LEC_ANCHOR = re.compile(rf",AN(\d+),({_ID}),{_POINT},({_METRES})")
_LES_ANCHOR = re.compile(rf"({_ID})\[{_POINT}(?:,[\d.]+)?\]=({_METRES})")
_LEC = re.compile(rf"DIST,(\d+)(?:{_LEC_ANCHOR.pattern})*(?:,POS,{_POINT},\d+)?")
_LES = re.compile(rf"(?:{_LES_ANCHOR.pattern} *)+(?:le_us=\d+ *)?(?:(?:est|POS)\[{_POINT},\d+\])?")
# Blank lines, echoed commands, the banner, log lines and the positions of `lep`.
_CHATTER = re.compile(r"$|(?:le[csp]|reset)$|DWM1001|Copyright|License|Compiled|Help|POS,|.*INF\]")
_NOT_TEXT = bytes([*range(0x21), *range(0x7F, 0x100)])


class Line(NamedTuple):
    kind: Literal["lec", "les", "chatter", "garbled"]
    ranges: tuple[tuple[str, float], ...] = ()  # anchor id and metres


def parse_line(raw: bytes) -> Line:
    if len(raw) > MAX_LINE:
        return Line("garbled")
    text = PROMPT.sub(b"", raw).strip(_NOT_TEXT).decode("ascii", errors="replace")
    if match := _LEC.fullmatch(text):
        anchors = _LEC_ANCHOR.findall(text)
        slots = [int(slot) for slot, _, _ in anchors]
        if len(slots) == int(match[1]) and slots == list(range(len(slots))):
            return _epoch("lec", [anchor[1:] for anchor in anchors])
    elif _LES.fullmatch(text):
        return _epoch("les", _LES_ANCHOR.findall(text))
    return Line("chatter" if _CHATTER.match(text) else "garbled")


def _epoch(kind: Literal["lec", "les"], pairs: list[tuple[str, str]]) -> Line:
    ranges = {anchor.upper(): float(distance) for anchor, distance in pairs}
    # An anchor that appears twice betrays two lines spliced together.
    return Line(kind, tuple(ranges.items())) if len(ranges) == len(pairs) else Line("garbled")
