"""Which anchors a topic publishes: all of a small map, and of a large one those that changed."""

from collections.abc import Callable, Iterator, Sequence

from ...types import Landmark

SMALL_MAP = 128  # anchors
REPEATS = 32  # unchanged anchors in each round, for a subscriber that came late


class Changes:
    """`shown` gives what the topic tells of an anchor, to compare with what it last told."""

    def __init__(self, shown: Callable[[Landmark], object], batch_size: int) -> None:
        self._shown, self._batch_size = shown, batch_size
        self._sent: dict[str, Landmark] = {}  # the longest ago first

    def batches(self, landmarks: Sequence[Landmark]) -> Iterator[Sequence[Landmark]]:
        """One round, of at least one batch. A batch that is never taken stays due."""
        if len(landmarks) <= SMALL_MAP:
            self._sent.clear()
            yield landmarks
            return
        now = {mark.anchor: mark for mark in landmarks}
        sent = self._sent = {name: mark for name, mark in self._sent.items() if name in now}
        due = [mark for name, mark in now.items() if name not in sent]
        unchanged: list[Landmark] = []
        for name, old in sent.items():
            mark = now[name]
            if mark is old or self._shown(mark) == self._shown(old):
                unchanged.append(mark)
            else:
                due.append(mark)
        due += unchanged[:REPEATS]
        for start in range(0, len(due), self._batch_size):
            batch = due[start:start + self._batch_size]
            for mark in batch:
                sent.pop(mark.anchor, None)
                sent[mark.anchor] = mark
            yield batch
