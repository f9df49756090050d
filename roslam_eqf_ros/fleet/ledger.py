"""Keeps the latest version of every share, and passes on what another vehicle lacks.

A share is relayed as it came and replaces its earlier versions, so neither repeats nor loops add
anything. Since everyone keeps every share, none is lost when its vehicle leaves.
"""

import math

from ..faults import FaultLog
from .payload import BadPayload, decode, encode
from .share import Beacon, Share, deviation, key_of

TICK = 0.5  # s between calls of `due`
RATE, BURST = 5_000, 100_000  # bytes of shares that one vehicle sends a second, and at once
MAX_SHARES = 64
BEACON_TICKS, EAGER_TICKS = 10, 2  # between beacons; the second while nothing is held
RELAY_TICKS = 6  # over which relays are spread, so that the first spares the others
_NO_WORSE = 1.5  # times the deviation


class Ledger:
    """`key` is that of the vehicle's own share."""

    def __init__(self, key: int, faults: FaultLog) -> None:
        self.shares: dict[int, Share] = {}
        self.changes = self.sent = 0  # of the shares, and in bytes
        self._key, self._faults = key, faults
        self._payloads: dict[int, bytes] = {}
        self._wanted: dict[int, int] = {}  # the tick at which to send each
        self._tick = self._next_beacon = 0
        self._allowance = float(BURST)

    def date(self, now: float) -> float:
        """Later than all that is held, so that a clock that is behind cannot reorder events."""
        latest = max((share.version for share in self.shares.values()), default=0.0)
        return max(now, math.nextafter(latest, math.inf))

    def publish(self, share: Share) -> None:
        self.receive(encode(share))  # so that this vehicle fuses the same digits as the others
        self._wanted[share.key] = self._tick

    def receive(self, payload: bytes) -> None:
        try:
            item = decode(payload)
        except BadPayload as error:
            self._faults.drop("fleet_bad_payload", f"a message of the fleet is left out: {error}")
            return
        if isinstance(item, Beacon):
            self._offer(item)
            return
        held = self.shares.get(item.key)
        if held and item.version < held.version:
            return
        self._wanted.pop(item.key, None)  # someone else has sent it
        if not held or item.version > held.version:
            self.shares[item.key], self._payloads[item.key] = item, payload
            self._prune(item)
            self.changes += 1

    def due(self) -> list[bytes]:
        """What to send at this tick."""
        self._allowance = min(self._allowance + RATE * TICK, BURST)
        payloads = []
        for key, tick in sorted(self._wanted.items(), key=lambda item: item[1]):
            if tick <= self._tick and self._allowance > 0:
                del self._wanted[key]
                if payload := self._payloads.get(key):
                    payloads.append(payload)
                    self._allowance -= len(payload)
        if self._tick >= self._next_beacon:
            self._next_beacon = self._tick + (BEACON_TICKS if self.shares else EAGER_TICKS)
            payloads.append(encode(Beacon({key: one.version for key, one in self.shares.items()})))
        self._tick += 1
        self.sent += sum(map(len, payloads))
        return payloads

    def _offer(self, beacon: Beacon) -> None:
        for key, share in self.shares.items():
            if not beacon.versions.get(key, -math.inf) >= share.version:
                wait = 0 if key == self._key else 1 + key_of(key, self._key) % RELAY_TICKS
                self._wanted.setdefault(key, self._tick + wait)

    def _prune(self, new: Share) -> None:
        """Restarts must not fill the ledger. All apply this rule, so nothing is sent for ever."""
        runs = [share for share in self.shares.values() if share.vehicle == new.vehicle]
        for old in runs:
            if old.key != self._key and any(_supersedes(later, old) for later in runs):
                del self.shares[old.key], self._payloads[old.key]
        if len(self.shares) > MAX_SHARES:
            _, key = min((one.version, key) for key, one in self.shares.items() if key != self._key)
            del self.shares[key], self._payloads[key]


def _supersedes(new: Share, old: Share) -> bool:
    """It is of a later run, and knows the frame and every anchor about as well."""
    return new.born > old.born and new.frame[:3] <= old.frame[:3] and all(
        name in new.claims and deviation(new.claims[name].mark) <= _NO_WORSE * deviation(claim.mark)
        for name, claim in old.claims.items())
