"""The node's main loop.

rclpy's executors rebuild their wait set and make a task for every message, which costs several
times more than the estimator does. So where rclpy's wait set can be used directly, as on Humble,
Jazzy and Kilted, messages are taken from it, and the executor is left with the services.
Waking costs more than the work too, so the loop sleeps until just before output is due.
"""

import time
from bisect import bisect_right
from collections.abc import Callable, Container
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile

from .timing import Arrivals, Rhythm

TICK = 0.1  # s: the longest wait, and the longest that a chore or a service is put off
MAX_BATCH = 5000  # so that a flood cannot keep the loop from ever handling a message
_ORDER = itemgetter(0)

Handler = Callable[[Any, int], None]  # a message, and its arrival in system time
_Taken = tuple[int, Handler, Any]  # the arrival comes first


@dataclass
class _Chore:
    period: float
    work: Callable[[], None]
    due: float


class _Source:
    """A subscription that is read without the executor."""

    def __init__(self, subscription: Any, handler: Handler | None) -> None:
        self.handle, self.pointer = subscription.handle, subscription.handle.pointer
        self.arrivals = Arrivals(time.time_ns())
        self._handler = handler or (lambda message, _: subscription.callback(message))
        self._form = subscription.msg_type, subscription.raw

    def take_all(self) -> list[_Taken]:
        messages, take, arrivals = [], self.handle.take_message, self.arrivals
        before = time.time_ns()
        while taken := take(*self._form):
            (message, info), after = taken, time.time_ns()
            arrival = arrivals.of(
                info["source_timestamp"], info["received_timestamp"], before, after)
            messages.append((arrival, self._handler, message))
            if len(messages) == MAX_BATCH:
                return messages
            before = after
        arrivals.earliest = before
        return messages


class _HiddenFromExecutor(CallbackGroup):
    def can_execute(self, entity: Any) -> bool:
        return False


class Loop:
    """Runs everything in one thread. Chores keep wall time, so they need no `/clock`."""

    def __init__(self, node: Node, direct: bool) -> None:
        self._node = node
        self._executor = SingleThreadedExecutor(context=node.context)
        self._executor.add_node(node)
        self._handlers: dict[Any, Handler] = {}
        self._chores: list[_Chore] = []
        self._checks: list[Callable[[float], None]] = []
        self._next_chore = self._services_due = 0.0
        self._has_slack = False
        self._held: list[_Taken] = []
        self._sources: dict[Any, _Source] = {}  # by subscription
        self._rhythm, self._arrival = Rhythm(), 0  # of the message that is being handled
        self._may_rest = False
        self._services: list[Any] = []
        self._wait_set = self._make_wait_set() if direct else None

    @property
    def is_direct(self) -> bool:
        return self._wait_set is not None

    def subscribe(self, message_type: Any, topic: str, qos: QoSProfile, handler: Handler,
                  raw: bool = False) -> None:
        subscription = self._node.create_subscription(
            message_type, topic, lambda message: handler(message, time.time_ns()), qos, raw=raw,
            callback_group=_HiddenFromExecutor() if self.is_direct else None)
        self._handlers[subscription] = handler

    def every(self, period: float, work: Callable[[], None]) -> None:
        self._chores.append(_Chore(period, work, time.monotonic() + period))

    def at_each_turn(self, check: Callable[[float], None]) -> None:
        """For a quick check that cannot wait for a pause. It is given the monotonic time."""
        self._checks.append(check)

    def offer_slack(self) -> None:
        """Say that output has just gone out, so that a chore or a rest now delays no odometry."""
        self._has_slack = True
        self._rhythm.add(self._arrival)

    def run(self, is_stopped: Callable[[], bool]) -> None:
        self._refresh()
        while not is_stopped():  # a system call, so it is not made at every turn
            until = time.monotonic() + TICK
            while (now := time.monotonic()) < until:
                self._turn(now)

    def close(self) -> None:
        self._wait_set = None
        self._executor.shutdown()

    def _turn(self, now: float) -> None:
        for check in self._checks:
            check(now)
        if self._chores and now >= self._next_chore + (0 if self._has_slack else TICK):
            self._do_chores(now)
        rest = self._has_slack and self._may_rest and self._rhythm.rest(time.time_ns())
        self._has_slack = False
        if self._wait_set is None:
            self._executor.spin_once(timeout_sec=TICK)
        elif rest:
            time.sleep(rest / 1e9)
            self._handle(time.time_ns(), None)
        else:
            self._wait(self._wait_set, now)

    def _do_chores(self, now: float) -> None:
        """One chore in a pause between odometry messages, but all of them in an idle node."""
        for chore in sorted(self._chores, key=lambda chore: chore.due):
            if chore.due <= now:
                chore.due = now + chore.period
                chore.work()
                if self._has_slack:
                    break
        self._next_chore = min(chore.due for chore in self._chores)

    def _make_wait_set(self) -> Any:
        """The wait set is not public API, so a later rclpy may lack it or any part of it."""
        subscriptions, services = list(self._node.subscriptions), list(self._node.services)
        self._services = services
        try:
            from rclpy.impl.implementation_singleton import rclpy_implementation as native

            context: Any = self._node.context.handle
            wait_set = native.WaitSet(len(subscriptions), 0, 0, 0, len(services), 0, context)
            usable = hasattr(native.Subscription, "take_message") and all(
                hasattr(wait_set, name) for name in
                ("clear_entities", "add_subscription", "add_service", "wait", "get_ready_entities"))
        except (ImportError, AttributeError, TypeError):
            return None
        return wait_set if usable else None

    def _refresh(self) -> None:
        """Setting `use_sim_time` adds or removes a subscription."""
        if self.is_direct:
            self._wait_set = self._make_wait_set()
            self._sources = {one: self._sources.get(one) or _Source(one, self._handlers.get(one))
                             for one in self._node.subscriptions}
            # A sample may be stamped with the latest /clock, which keeps no backlog.
            self._may_rest = not self._node.get_parameter("use_sim_time").value

    def _wait(self, wait_set: Any, now: float) -> None:
        wait_set.clear_entities()
        for source in self._sources.values():
            wait_set.add_subscription(source.handle)
        if with_services := now >= self._services_due:  # each makes a wait dearer
            self._services_due = now + TICK
            for service in self._services:
                wait_set.add_service(service.handle)
        began = time.time_ns()
        wait_set.wait(0 if self._held else int(TICK * 1e9))
        self._handle(began, wait_set.get_ready_entities("subscription"))
        if with_services and wait_set.get_ready_entities("service"):
            self._executor.spin_once(timeout_sec=0)
            self._services_due = 0.0
            self._refresh()

    def _handle(self, began: int, ready: Container[int] | None) -> None:
        """Take from the subscriptions that a wait found `ready`, or without a wait from all."""
        # Keep the order of arrival across topics, or one backlog would overtake another. It is
        # certain only up to the messages that were there when the wait ended; later ones are held.
        batch = self._held
        horizon = max(began, batch[-1][0]) if batch else began
        for source in self._sources.values():
            if ready is not None and source.pointer not in ready:
                source.arrivals.earliest = began
            elif taken := source.take_all():
                horizon = horizon if ready is None else max(horizon, taken[0][0])
                batch += taken
        batch.sort(key=_ORDER)
        certain = bisect_right(batch, horizon, key=_ORDER)
        self._held = batch[certain:]
        for self._arrival, handler, message in batch[:certain]:
            handler(message, self._arrival)
