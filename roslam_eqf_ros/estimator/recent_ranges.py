"""The last second of ranges, reduced to one for each known anchor at the middle of that second."""

from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from ..factors.model import Model
from ..filters.step import AGE, DISTANCE, TAG, VALUES, Key, Step
from ..geometry import Array
from ..search.relative_ranges import relative_ranges
from ..search.snapshot import Ranges
from ..types import Landmark
from .anchor_table import AnchorTable
from .clock import SECOND

SPAN = 0.95  # s, a little under ten steps
MOST_ANCHORS = 10  # the nearest; more only cost time
LASTING_ERROR = 0.08  # m of multipath, which does not average out at one place
ANY_RATE = 1.0  # m/s of a range that was heard too seldom to show its own

ByTag = dict[float, list[tuple[float, float]]]  # time and distance


class Epoch(NamedTuple):
    names: list[str]
    ranges: Ranges
    speed: float  # m/s, the fastest change of a range
    middle: int  # the index of the step at whose end these ranges hold


class RecentRanges:
    def __init__(self) -> None:
        self.steps: deque[Step] = deque()
        self.positions: deque[Array] = deque()  # the filter's, at the end of each

    def add(self, step: Step, position: Array) -> None:
        self.steps.append(step)
        self.positions.append(position)
        while len(self.steps) > 2 and step.stamp - self.steps[1].stamp >= SPAN * SECOND:
            self.steps.popleft()
            self.positions.popleft()

    def clear(self) -> None:
        self.steps.clear()
        self.positions.clear()

    @property
    def is_full(self) -> bool:
        return sum(step.preintegration.duration for step in self.steps) >= SPAN

    def epoch(self, model: Model, table: AnchorTable) -> Epoch | None:
        """None if no mapped anchor has been heard. Differences serve if they name more anchors."""
        middle = (len(self.steps) - 1) // 2
        heard = defaultdict[str, ByTag](lambda: defaultdict(list))
        pairs = defaultdict[Key, list](list)
        for step in self.steps:
            since = (step.stamp - self.steps[middle].stamp) / SECOND
            for name, row in zip(step.anchors, step.ranges.tolist(), strict=True):
                heard[name][row[TAG]].append((since - row[AGE], row[DISTANCE]))
            for pair, rows in step.differences().items():
                pairs[pair].append(np.c_[since - rows[:, AGE], rows[:, VALUES]])
        if len(table.mapped(name for pair in pairs for name in pair)) > len(heard) + 1:
            return _of_differences(pairs, model, table, middle)
        lines = {name: _mean_line(heard[name], model) for name in sorted(table.mapped(heard))}
        names = sorted(lines, key=lines.__getitem__)[:MOST_ANCHORS]
        if not names:
            return None
        distances, variances, rates = np.array([lines[name] for name in names]).T
        marks = [table.marks[name] for name in names]
        places = np.array([mark.position for mark in marks]) - table.centre
        distances = (distances - [mark.offset for mark in marks]).clip(0.01)
        variances += [_own_variance(mark) for mark in marks]
        variances += LASTING_ERROR**2
        shared = (model.config["range.offset_sigma"] ** 2
                  + model.config["range.scale_sigma"] ** 2 * np.outer(distances, distances))
        return Epoch(names, Ranges(places, distances, variances, shared),
                     float(np.quantile(np.abs(rates), 0.8)), middle)


def _of_differences(pairs: dict[Key, list], model: Model, table: AnchorTable,
                    middle: int) -> Epoch | None:
    lines = {pair: _robust_line(np.concatenate(rows), model.config["range.sigma"])
             for pair, rows in pairs.items() if len(table.mapped(pair)) == 2}
    if not lines:
        return None
    differences, variances, rates = np.array(list(lines.values())).T
    names, distances, shared = relative_ranges(list(lines), differences, variances, MOST_ANCHORS)
    marks = [table.marks[name] for name in names]
    places = np.array([mark.position for mark in marks]) - table.centre
    distances -= [mark.offset for mark in marks]
    # Only the solver's starts depend on the offset, so that of a tag amid the anchors will do.
    distances += np.linalg.norm(places - places.mean(0), axis=1).mean() - distances.mean()
    distances += max(1 - distances.min(), 0.0)
    shared += model.config["range.scale_sigma"] ** 2 * np.outer(distances, distances)
    own = np.array([_own_variance(mark) for mark in marks]) + LASTING_ERROR**2
    return Epoch(names, Ranges(places, distances, own, shared, relative=True),
                 float(np.quantile(np.abs(rates), 0.8)) / 2, middle)


def _own_variance(mark: Landmark) -> float:
    """Of the map's distance to it, without what all anchors share."""
    if mark.joint is None:
        return 0.0 if mark.covariance is None else float(mark.covariance.trace() / 3)
    own = (mark.joint[:, :4] ** 2).sum(1)
    return float(own[:2].mean() + own[3])


def _mean_line(by_tag: ByTag, model: Model) -> tuple[float, float, float]:
    """As `_robust_line`, from the middle of the tags."""
    lines = [_robust_line(np.array(rows), model.config["range.sigma"]) for rows in by_tag.values()]
    distance, variance, slope = np.mean(lines, 0).tolist()
    is_partial = len(lines) < len(model.config["range.tag_ids"])
    return distance, variance / len(lines) + is_partial * model.mount.tag_scatter, slope


def _robust_line(rows: Array, sigma: float) -> tuple[float, float, float]:
    """Through rows of time and distance: the distance at time zero, its variance, and the slope."""
    times, distances = rows[rows[:, 0].argsort()].T
    half = len(times) // 2
    if half < 2 or (spans := times[-half:] - times[:half]).min() <= 0:
        lag = float(np.median(times))
        return float(np.median(distances)), sigma**2 / len(times) + (ANY_RATE * lag) ** 2, 0.0
    slope = float(np.median((distances[-half:] - distances[:half]) / spans))
    level = distances - slope * times
    middle = float(np.median(level))
    sigma = max(sigma, 1.4826 * float(np.median(np.abs(level - middle))))
    return middle, sigma**2 * (1.5 / len(times) + times.mean() ** 2 / (times.var() * half)), slope
