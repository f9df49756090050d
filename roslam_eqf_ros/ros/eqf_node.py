"""The estimator as a ROS 2 node."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from ..estimator import Estimator, FaultLog
from ..io.maps import read_known_map
from ..io.messages.parts import Fields
from ..parameters import Config
from ..types import Odometry, Residual
from .inputs import Inputs
from .loop import Loop
from .map_saver import MapSaver, Outcome
from .outputs import Outputs
from .settings import Source, declare, read_settings

REASON_PERIOD = 5.0  # s between log lines about one state


class EqfNode(ExitStack):
    """A context manager that saves the map as it closes. The observers serve the demo."""

    def __init__(self, sources: Sequence[Source] = (), *,
                 on_odometry: Callable[[Odometry], None] | None = None,
                 on_residuals: Callable[[list[Residual]], None] | None = None) -> None:
        super().__init__()
        self._observer = on_odometry
        with ExitStack() as stack:  # undoes a start that fails half-way
            node = self._node = Node("eqf_node")
            stack.callback(node.destroy_node)
            self._log = node.get_logger()
            self._faults = FaultLog(lambda message: self._log.warning(message))
            config = self.config = read_settings(node, sources, self._faults)
            declare(node, config, self._retune)
            known_map = read_known_map(config)
            self.estimator = Estimator(
                config, known_map, on_odometry=self._publish_odometry, on_residuals=on_residuals,
                faults=self._faults, background=True)
            stack.callback(self.estimator.close)
            self.loop = Loop(node, direct=config["executor"] == "auto")
            stack.callback(self.loop.close)
            self._outputs = Outputs(node, self.loop, config, self.estimator, self._faults,
                                    self._describe_inputs)
            self._inputs = Inputs(node, self.loop, config, self.estimator, self._faults)
            self._saver = MapSaver(config["map.save_to"])
            stack.callback(self._saver.close)
            self._start_services()
            self._logged = "waiting", "", time.monotonic()
            self.loop.every(1.0, self._log_state)
            self.push(stack.pop_all())
        self._log.info(f"started with {len(known_map)} known anchors")

    def _start_services(self) -> None:
        self._node.create_service(Trigger, "~/reset", self._on_reset)
        self._node.create_service(Trigger, "~/save_map", self._on_save)
        if self.config["map.save_to"]:
            self._saved_at = time.monotonic()
            self._saving: Future[Outcome] | None = None
            self._last_save: Outcome | None = None
            self.loop.every(1.0, self._save_if_due)

    def __exit__(self, *details: Any) -> Any:
        if self.config["map.save_to"]:
            self.callback(self._save_now)
        return super().__exit__(*details)

    def _describe_inputs(self, node_name: str) -> Fields:
        return self._inputs.diagnostic(node_name, self._outputs.watchdog.problem)

    def _retune(self, config: Config) -> None:
        self.estimator.retune(config)
        self.config = config

    def _publish_odometry(self, odometry: Odometry) -> None:
        self._outputs.publish(odometry)
        self.loop.offer_slack()
        if self._observer:
            self._observer(odometry)

    def _log_state(self) -> None:
        status = self._outputs.watchdog.status()
        state, reason, logged_at = self._logged
        if status.state != state or (
                status.reason != reason and time.monotonic() - logged_at > REASON_PERIOD):
            self._logged = status.state, status.reason, time.monotonic()
            self._log.info(f"{status.state}: {status.reason}".rstrip(": "))

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.estimator.reset()
        response.success, response.message = True, "the estimator starts afresh"
        return response

    def _on_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        result, response.message, _kept_old = self._save_now()
        response.success = result == "saved"
        return response

    def _save_now(self) -> Outcome:
        outcome = self._saver.save(self.estimator).result()
        if outcome.result == "saved":
            self._log.info(outcome.message)
        else:
            self._log.warning(outcome.message)
        return outcome

    def _save_if_due(self) -> None:
        if self._saving and self._saving.done():
            outcome, self._saving = self._saving.result(), None
            if outcome.result == "failed":
                self._faults.note("map_not_saved", outcome.message)
            elif outcome.kept_old and outcome != self._last_save:
                self._log.info(outcome.message)
            self._last_save = outcome
        now = time.monotonic()
        if not self._saving and 0 < self.config["map.save_period"] <= now - self._saved_at:
            self._saved_at, self._saving = now, self._saver.save(self.estimator)
