"""Tells what sound inputs do all the time from their faults, by the keys of the fault log."""

from collections.abc import Mapping

REPEATED, OUTLIER = ("range_repeated", "tdoa_repeated"), "_outlier"
MANY_OUTLIERS = 0.05  # of the samples that their input had used


def is_routine(kind: str) -> bool:
    """A repeated range, an outlier of any input, or a word on how a file was read."""
    return kind in REPEATED or kind.endswith(OUTLIER) or kind.startswith("assumed_")


def excess_outliers(used: Mapping[str, int], dropped: Mapping[str, int]) -> list[str]:
    """The kinds of outlier that are too many to be routine."""
    return [kind for kind, count in dropped.items() if kind.endswith(OUTLIER)
            and count > MANY_OUTLIERS * used.get(kind.removesuffix(OUTLIER), 0)]
