"""What passes between the estimator and the surveyor, which may be in another process."""

from typing import NamedTuple

from ..geometry import Array
from ..sensors.base import Settings
from .chart import Chart
from .diagnosis import Finding
from .seed import Seed
from .window import Entry


class Break(NamedTuple):
    """Something has happened between two steps."""

    lost: bool = False  # the vehicle may now be anywhere
    skipped: bool = False  # steps are missing, though the filter followed them
    stepped: bool = False  # the biases may have changed


class Job(NamedTuple):
    entries: list[Entry | Break]  # since the last job
    config: Settings
    ghosts: set[str]  # ids that may be noise
    suspects: set[str]  # anchors that the filter has left out for long


class Outcome(NamedTuple):
    seed: Seed | None
    chart: tuple[Chart, Array] | None  # as `Atlas.chart` gives it, if that has changed
    findings: list[Finding]
    moved: list[str]
    excluded: set[str]  # ids that are of no use
    pause: float  # s until another search is worth its cost
    cells: int  # a measure of that cost
