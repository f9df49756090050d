"""The states of the back end, and the one function that changes them."""

from enum import Enum, auto


class State(Enum):
    INITIALISING = auto()  # there is no map yet, so searches start cold
    TRACKING = auto()  # the window goes on from an accepted pose
    RELOCALISING = auto()  # there is a map, and the pose in it is not known
    VERIFYING = auto()  # the same, but the map is in doubt and must pass a test first


class Event(Enum):
    ACCEPTED = auto()  # a search has localised the vehicle
    LOST = auto()  # the data broke off, no fit is consistent, or the window is full and ambiguous
    DISAGREED = auto()  # the filter has kept disagreeing with its data
    MAP_DISCARDED = auto()


def transition(state: State, event: Event, has_map: bool) -> State:
    if event is Event.ACCEPTED:
        return State.TRACKING
    if event is Event.MAP_DISCARDED or not has_map:
        return State.INITIALISING
    if event is Event.DISAGREED or state is State.VERIFYING:
        return State.VERIFYING
    return State.RELOCALISING
