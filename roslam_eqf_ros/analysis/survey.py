"""Statistics of a stream of samples, in memory that does not grow with its length."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..io.replay import input_of
from ..types import IMU_FLAGS, ImuSample, RangeSample, Sample

MAX_IDS = 8192  # anchors and tags that are told apart
_STEP = 10_000_000_000  # ns; a longer interval is left out of a rate
_START = 50  # IMU samples that show which way is up


class Spread:
    """Quantiles of an evenly thinned copy of the values."""

    def __init__(self) -> None:
        self.count = 0
        self._kept: list[float] = []
        self._stride = 1

    def add(self, value: float) -> None:
        if self.count % self._stride == 0:
            self._kept.append(value)
            if len(self._kept) == 3072:
                # By three, since two streams or anchors often take turns.
                self._kept, self._stride = self._kept[::3], self._stride * 3
        self.count += 1

    def quantile(self, share: float) -> float:
        return float(np.quantile(self._kept, share)) if self._kept else math.nan


@dataclass
class Timing:
    """The stamps of one stream."""

    count: int = 0
    first: int = 0
    last: int = 0
    equal: int = 0
    backward: int = 0
    longest: list[tuple[int, int]] = field(default_factory=list)  # a heap of interval and start
    _span: int = 0
    _intervals: int = 0

    def add(self, stamp: int) -> None:
        if self.count:
            interval = stamp - self.last
            self.equal += interval == 0
            self.backward += interval < 0
            if abs(interval) < _STEP:
                self._span, self._intervals = self._span + interval, self._intervals + 1
            keep = heapq.heappush if len(self.longest) < 3 else heapq.heappushpop
            keep(self.longest, (interval, self.last))
        else:
            self.first = stamp
        self.last, self.count = stamp, self.count + 1

    @property
    def rate(self) -> float:
        return 1e9 * self._intervals / self._span if self._span > 0 else 0.0


@dataclass
class AnchorSurvey:
    """The usable ranges to one anchor."""

    timing: Timing = field(default_factory=Timing)
    distance: Spread = field(default_factory=Spread)
    unchanged: int = 0
    latest: float = math.nan


class Survey:
    """Everything that `inspect` judges a recording by, in the input's own units."""

    def __init__(self, samples: Iterable[Sample], source: str) -> None:
        self.timings: defaultdict[str, Timing] = defaultdict(Timing)  # by input
        self.motion = self.timings[source]
        # s from the motion source's latest stamp to each input's, in order of arrival
        self.leads: defaultdict[str, Spread] = defaultdict(Spread)
        self.gyro, self.accel, self.distance = Spread(), Spread(), Spread()
        self.start: list[tuple[float, float, float]] = []
        self.anchors: dict[str, AnchorSurvey] = {}
        self.tags: Counter[str] = Counter()
        self.pairs: Counter[tuple[str, ...]] = Counter()  # of the differences
        self.unusable: Counter[str] = Counter()
        for sample in samples:
            if (name := input_of(sample)) == IMU_FLAGS:
                continue
            self.timings[name].add(sample.stamp)
            if name != source and self.motion.count:
                self.leads[name].add((sample.stamp - self.motion.last) / 1e9)
            if isinstance(sample, ImuSample):
                self._add_imu(sample)
            elif isinstance(sample, RangeSample):
                self._add_range(sample)
            elif name == "tdoa" and len(self.pairs) < MAX_IDS:
                self.pairs[tuple(sorted(sample.ids))] += 1

    @property
    def radio(self) -> str:
        """The input that places the vehicle."""
        return "tdoa" if self.pairs and not self.anchors else "range"

    def _add_imu(self, sample: ImuSample) -> None:
        gyro, accel = math.hypot(*sample.gyro), math.hypot(*sample.accel)
        if not math.isfinite(gyro + accel):
            self.unusable["IMU samples that are not finite"] += 1
            return
        self.gyro.add(gyro)
        self.accel.add(accel)
        if len(self.start) < _START:
            self.start.append(sample.accel)

    def _add_range(self, sample: RangeSample) -> None:
        if not 0 < sample.distance < math.inf:
            self.unusable["ranges that are zero, negative or not finite"] += 1
            return
        self.distance.add(sample.distance)
        if sample.tag and (sample.tag in self.tags or len(self.tags) < MAX_IDS):
            self.tags[sample.tag] += 1
        if sample.anchor not in self.anchors:
            if len(self.anchors) == MAX_IDS:
                by_count = sorted(self.anchors, key=lambda name: self.anchors[name].timing.count)
                self.unusable[f"ranges to rare ids beyond the first {MAX_IDS}"] += sum(
                    self.anchors.pop(name).timing.count for name in by_count[:MAX_IDS // 2])
            self.anchors[sample.anchor] = AnchorSurvey()
        anchor = self.anchors[sample.anchor]
        anchor.timing.add(sample.stamp)
        anchor.distance.add(sample.distance)
        anchor.unchanged += sample.distance == anchor.latest
        anchor.latest = sample.distance
