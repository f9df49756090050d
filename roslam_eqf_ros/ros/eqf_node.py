"""The estimator as a ROS 2 node."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from rclpy.node import Node
from rclpy.parameter import Parameter as RosParameter
from std_srvs.srv import Trigger

from ..estimator import Estimator, FaultLog
from ..io.maps import map_file
from ..io.messages.parts import Fields
from ..parameters import Config
from ..types import Odometry, Residual
from .estimation import Estimation
from .initial_pose import take_initial_poses
from .inputs import Inputs
from .last_pose import LastPose
from .lifecycle import Lifecycle
from .loop import Loop
from .map_keeper import MapKeeper
from .outputs import Outputs
from .settings import Source, declare, read_settings
from .sharing import Sharing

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
            faults = self._faults = FaultLog(lambda message: self._log.warning(message))
            faults.on_information = lambda message: self._log.info(message)
            config = self.config = read_settings(node, sources, faults)
            declare(node, config, self._change)
            estimation = self._estimation = Estimation(
                config, faults, self._publish_odometry, on_residuals,
                node.get_fully_qualified_name())
            stack.callback(estimation.close)
            loop = self.loop = Loop(node, direct=config["executor"] == "auto")
            stack.callback(loop.close)
            self._outputs = Outputs(node, loop, config, estimation, faults, self._describe_inputs)
            if config["fleet.topic"]:
                stack.callback(Sharing(node, loop, config["fleet.topic"], estimation).leave)
            self._inputs = Inputs(node, loop, config, estimation, faults)
            take_initial_poses(node, loop, estimation, self._outputs.map_frame, faults)
            if config["start.pose_file"]:
                self._remember_pose(stack)
            self._maps = MapKeeper(config["map.save_to"], estimation, faults, self._log)
            stack.callback(self._maps.close)
            loop.every(1.0, lambda: self._maps.save_if_due(self.config["map.save_period"]))
            self._lifecycle = Lifecycle(node, self._on_transition) if config["lifecycle"] else None
            node.create_service(Trigger, "~/reset", self._on_reset)
            node.create_service(Trigger, "~/save_map", self._on_save)
            self._logged = "waiting", "", time.monotonic()
            loop.every(1.0, self._log_state)
            self.push(stack.pop_all())
        self.callback(self._maps.save_if_wanted)
        self._log.info(f"started with {estimation.known_anchors} known anchors")

    @property
    def estimator(self) -> Estimator:
        return self._estimation.estimator

    def _remember_pose(self, stack: ExitStack) -> None:
        last = LastPose(self.config["start.pose_file"], self._faults)
        stack.callback(last.close)
        # Without a map the frame is new, and a pose that the user gives is the later word.
        if last.pose and self._estimation.known_anchors and not self.config["start.pose"]:
            self.estimator.set_pose(last.pose[:3], math.radians(last.pose[3]))
            self._log.info(f"given the last run's pose, {list(last.pose)}")

        def update(is_final: bool = False) -> None:
            # Not the watchdog's state: the drivers often stop before this node does.
            last.update(self.estimator.odometry(), self.estimator.state, is_final)

        self.loop.every(1.0, update)
        stack.callback(update, is_final=True)

    def _describe_inputs(self, node_name: str) -> Fields:
        return self._inputs.diagnostic(node_name, self._outputs.watchdog.problem)

    def _change(self, changes: dict[str, Any]) -> None:
        config = self.config.replace(changes)
        if config["map.load_from"] == self.config["map.load_from"]:
            self.estimator.retune(config)
            self._adopt(config)
            return
        config = config.replace({"start.pose": ()})  # which was a pose in the first map
        self._maps.save_if_wanted()
        self._estimation.load(config)
        self._log.info(f"starting afresh with {self._estimation.known_anchors} known anchors")
        self._adopt(config)
        source, target = config["map.load_from"], config["map.save_to"]
        if target and "map.save_to" not in changes and not _is_same_map(source, target):
            self._log.warning(f"map.save_to is cleared, since {target} is for the map before")
            self._node.set_parameters([RosParameter("map.save_to", value="")])

    def _adopt(self, config: Config) -> None:
        self.config = config
        self._maps.save_to(config["map.save_to"])

    def _publish_odometry(self, odometry: Odometry) -> None:
        if self._lifecycle is None or self._lifecycle.state == "active":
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

    def _on_transition(self, label: str) -> None:
        self._log.info(f"lifecycle: {label}")
        if label in ("cleanup", "shutdown"):
            self._maps.save_if_wanted()
        if label == "cleanup":
            self.estimator.reset()

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.estimator.reset()
        response.success, response.message = True, "the estimator starts afresh"
        return response

    def _on_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        result, response.message, _kept_old = self._maps.save_now()
        response.success = result == "saved"
        return response


def _is_same_map(source: str, target: str) -> bool:
    return bool(source) and map_file(source).resolve() == map_file(target).resolve()
