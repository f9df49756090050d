"""Anchor ids, which radios, surveys and spreadsheets spell in different ways."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

_HEXADECIMAL = re.compile(r"(?:0x)?([0-9a-f]+)", re.IGNORECASE)


def match_ids(known: Iterable[str], heard: Iterable[str]) -> dict[str, str]:
    """The known id of each heard id that has one.

    Equal ids always match. Hexadecimal ones match whatever their case or `0x`, unless either
    side uses two spellings of that number, which may then be two anchors.
    """
    ours, matches = _by_number(known), {}
    for number, spellings in _by_number(heard).items():
        candidates = ours.get(number, [])
        if len(spellings) == len(candidates) == 1:
            matches[spellings[0]] = candidates[0]
        else:
            matches.update({name: name for name in spellings if name in candidates})
    return matches


def list_ids(ids: Sequence[str], most: int = 12) -> str:
    """For a message, which stays short on a site with hundreds of anchors."""
    return ", ".join(ids[:most]) + (f" and {len(ids) - most} more" if len(ids) > most else "")


def in_order(ids: Iterable[str]) -> list[str]:
    """Sorted, with 9 before 10."""
    return sorted(ids, key=lambda name: (len(name), name))


def _by_number(ids: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in dict.fromkeys(ids):
        digits = _HEXADECIMAL.fullmatch(name)
        groups[digits[1].lower() if digits else name].append(name)
    return groups
