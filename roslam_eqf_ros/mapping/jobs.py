"""What passes between the front end and the back end, which may be in another process."""

from typing import NamedTuple

from ..factors.base import Settings
from ..geometry import Array
from ..graph.keyframes import Entry
from ..integrity.finding import Finding
from .anchor_map import AnchorMap
from .seed import Seed
from .states import State


class Interruption(NamedTuple):
    """Something has happened between two steps."""

    lost: bool = False  # the vehicle may now be anywhere
    skipped: bool = False  # steps are missing, though the filter followed them
    bias_jump: bool = False  # the biases may have changed
    disagreed: bool = False  # it is lost because it kept disagreeing with its data


class Job(NamedTuple):
    entries: list[Entry | Interruption]  # since the last job
    config: Settings
    ignored: set[str]  # ids that may be noise, or that two anchors share
    suspects: set[str]  # anchors that the filter has excluded for long


class Outcome(NamedTuple):
    state: State
    seed: Seed | None
    anchor_map: tuple[AnchorMap, Array] | None  # as `GlobalMap.export` gives it, if it has changed
    findings: list[Finding]
    moved: list[str]
    shared_ids: list[str]
    pause: float  # s until another search is worth its cost
    bins: int  # a measure of that cost
    needs_motion: bool  # to test a loaded map, though nothing is unsettled
