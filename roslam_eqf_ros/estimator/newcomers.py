"""Tells the id of a new anchor from the ids that a corrupt link makes up.

Given time, a made-up id is heard any number of times. Only an anchor is heard in round after
round, so that is asked for once many ids have come and fallen silent.
"""

from collections import OrderedDict, deque
from statistics import median

from .clock import SECOND

CONFIRMATIONS = 5  # ranges that show an id to be a real anchor
CONFIRMATIONS_IN_FLOOD = 20  # likewise, with no lapse between them
MANY, MAX_WAITING = 16, 256  # ids
LIFETIME = 60 * SECOND  # of an unconfirmed id that is not heard
MISSED_ROUNDS = 4  # make a lapse
JITTER = SECOND // 8  # a little over the longest step, by which a member's silence is counted


class Newcomers:
    def __init__(self) -> None:
        self._waiting: OrderedDict[str, tuple[int, int]] = OrderedDict()  # sightings, last stamp
        self._rounds: deque[int] = deque(maxlen=31)
        self.is_flooded = False
        self.patience = LIFETIME  # how long an unconfirmed id may be silent

    @property
    def needed(self) -> int:
        return CONFIRMATIONS_IN_FLOOD if self.is_flooded else CONFIRMATIONS

    def note_round(self, interval: int) -> None:
        """The time between two ranges to one anchor."""
        self._rounds.append(interval)

    def sight(self, anchor: str, stamp: int) -> int:
        """How often this id has now been heard since its last lapse."""
        self._watch_for_flood(stamp)
        sightings, before = self._waiting.pop(anchor, (0, stamp))
        sightings = sightings + 1 if abs(stamp - before) <= self.patience else 1
        self._waiting[anchor] = sightings, stamp
        return sightings

    def admit(self, anchor: str) -> None:
        del self._waiting[anchor]

    def _watch_for_flood(self, stamp: int) -> None:
        while len(self._waiting) >= MAX_WAITING or self._longest_silence(stamp) > LIFETIME:
            self._waiting.popitem(last=False)
        lapse = MISSED_ROUNDS * int(median(self._rounds)) + JITTER if self._rounds else LIFETIME
        # When many real anchors come into view at once, none of them lapses.
        self.is_flooded = len(self._waiting) > MANY and self._longest_silence(stamp) > lapse
        self.patience = lapse if self.is_flooded else LIFETIME

    def _longest_silence(self, stamp: int) -> int:
        _, oldest = next(iter(self._waiting.values()), (0, stamp))
        return abs(stamp - oldest)
