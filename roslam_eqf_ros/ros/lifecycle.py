"""The services of a managed node.

rclpy's LifecycleNode would have to be chosen before the node's parameters can be read.
"""

from collections.abc import Callable
from typing import Any

from lifecycle_msgs.msg import State, Transition, TransitionDescription, TransitionEvent
from lifecycle_msgs.srv import ChangeState, GetAvailableStates, GetAvailableTransitions, GetState
from rclpy.node import Node

GOALS = {  # by state and transition
    "unconfigured": {"configure": "inactive", "shutdown": "finalized"},
    "inactive": {"cleanup": "unconfigured", "activate": "active", "shutdown": "finalized"},
    "active": {"deactivate": "inactive", "shutdown": "finalized"},
    "finalized": {},
}


class Lifecycle:
    """`on_transition` is given the label of each transition that is made."""

    def __init__(self, node: Node, on_transition: Callable[[str], None]) -> None:
        self._on_transition, self.state = on_transition, "unconfigured"
        self._events = node.create_publisher(TransitionEvent, "~/transition_event", 10)
        node.create_service(GetState, "~/get_state", self._get_state)
        node.create_service(ChangeState, "~/change_state", self._change_state)
        node.create_service(GetAvailableStates, "~/get_available_states", self._get_states)
        node.create_service(GetAvailableTransitions, "~/get_available_transitions",
                            self._get_transitions)

    def _get_state(self, _: Any, response: Any) -> Any:
        response.current_state = _state(self.state)
        return response

    def _get_states(self, _: Any, response: Any) -> Any:
        response.available_states = [_state(label) for label in GOALS]
        return response

    def _get_transitions(self, _: Any, response: Any) -> Any:
        response.available_transitions = [_way(self.state, label) for label in GOALS[self.state]]
        return response

    def _change_state(self, request: Any, response: Any) -> Any:
        """As in rcl, a label wins over an id."""
        asked = request.transition
        for label in GOALS[self.state]:
            way = _way(self.state, label)
            if asked.label == label or (not asked.label and asked.id == way.transition.id):
                self.state, response.success = way.goal_state.label, True
                self._on_transition(label)
                self._events.publish(TransitionEvent(
                    transition=way.transition, start_state=way.start_state,
                    goal_state=way.goal_state))
                break
        return response


def _state(label: str) -> State:
    return State(id=getattr(State, f"PRIMARY_STATE_{label.upper()}"), label=label)


def _way(start: str, label: str) -> TransitionDescription:
    name = f"{start}_{label}" if label == "shutdown" else label  # which has an id for each start
    return TransitionDescription(
        transition=Transition(id=getattr(Transition, f"TRANSITION_{name.upper()}"), label=label),
        start_state=_state(start), goal_state=_state(GOALS[start][label]))
