"""An estimator that shares its map, and answers in the fleet's frame with the fleet's map."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..estimator import Estimator, FaultLog
from ..estimator.clock import SECOND
from ..estimator.core import GIVEN_SIGMAS
from ..estimator.intake import MAX_IN_VIEW
from ..geometry import Array, quaternion
from ..ids import list_ids
from ..parameters import Config
from ..types import Landmark, Odometry, State, Status, Vector
from .contribution import Contribution
from .fuser import Fuser
from .groups import Group
from .guests import Guests
from .ledger import TICK, Ledger
from .retractions import Retractions
from .share import key_of
from .view import View

LOOK_TICKS = 4  # between looks at the vehicle's own map
HEARD_TICKS = 10  # for which an anchor counts as heard
LEAP, TURN = 0.5, 0.1  # m and rad; a larger step of the output is a jump
EASING = 1.0  # s over which a smaller one fades
# Goals are void in a new frame. For so long the state tells whoever navigates by it to stop.
NOTICE_TICKS = round(10 / TICK)
NEW_FRAME = "the frame has just changed to the fleet's, so give any goals again"


class Member(Estimator):
    """Give it each payload from the fleet, and send what `exchange` returns at each `TICK`.

    The estimator that it extends sees only this vehicle's data and known map, and its anchors are
    the share. The pose comes from the `lead`: that estimator, or a guest in the fleet's map while
    it has none. `run` tells this start of the `vehicle` from its others.
    """

    def __init__(self, config: Config, known_map: Sequence[Landmark] = (), *, vehicle: str,
                 run: object = 0, faults: FaultLog | None = None, background: bool = False,
                 **options: Any) -> None:
        faults = self._log = faults or FaultLog()
        super().__init__(config, known_map, faults=faults, background=background, **options)
        key = self._key = key_of(vehicle, run)
        self.ledger = Ledger(key, faults)
        self._contribution = Contribution(vehicle, key, known_map)
        self._fuser = Fuser(self.ledger, key, faults, background)
        self._guests = Guests(config, background)
        self._own = self._lead = View(cast(Estimator, super()))
        self._retractions = Retractions()
        self._heard: dict[str, int] = {}  # the tick at which each anchor last was
        self._tick = self._other_jumps = self._own_jumps = self._notice_until = 0
        self._lag, self._lag_stamp = (0.0, 0.0, 0.0), 0
        self._began, self._converged_at = math.inf, math.inf  # a guest counts from its own start

    # Samples go to the guests first, since the own estimator is the one that calls `on_odometry`.
    def add_imu(self, stamp: int, gyro: Sequence[float], accel: Sequence[float]) -> None:
        for guest in self._guests.views:
            guest.estimator.add_imu(stamp, gyro, accel)
        super().add_imu(stamp, gyro, accel)
        self._watch_own_frame()

    def add_range(self, stamp: int, anchor: str, distance: float, tag: str = "") -> None:
        self._hear(anchor)
        for guest in self._guests.views:
            guest.estimator.add_range(stamp, anchor, distance, tag)
        super().add_range(stamp, anchor, distance, tag)

    def add(self, stream: str, stamp: int, values: Sequence[float],
            ids: Sequence[str] = ()) -> None:
        for anchor in ids:
            self._hear(anchor)
        if stream != "pose":  # which need not be in the fleet's frame
            for guest in self._guests.views:
                guest.estimator.add(stream, stamp, values, ids)
        super().add(stream, stamp, values, ids)
        self._watch_own_frame()

    def _hear(self, anchor: str) -> None:
        if anchor in self._heard or len(self._heard) < MAX_IN_VIEW:
            self._heard[str(anchor)] = self._tick

    def set_pose(self, position: Sequence[float], yaw: float,
                 position_sigma: float = GIVEN_SIGMAS[0],
                 yaw_sigma: float = GIVEN_SIGMAS[1]) -> None:
        for view in (self._own, *self._guests.views):
            if view.frame == self._lead.frame or self._lead.frame is None:
                back, place = view.transform.inverse(), list(position)
                if len(place) in (2, 3):  # the estimator refuses any other
                    place = back.points(np.array([*place, 0.0][:3]))[:len(place)].tolist()
                view.estimator.set_pose(place, yaw + back.yaw, position_sigma, yaw_sigma)

    def receive(self, payload: bytes) -> None:
        self.ledger.receive(payload)

    def exchange(self, now: float, is_last: bool = False) -> list[bytes]:
        """`now` is in seconds, on a clock that the vehicles roughly share."""
        before, frame, jumps = self.odometry(), self._lead.frame, self.jumps
        had_position, group = bool(self._lead.rank), self.group
        marks = None
        is_newly_placed = self._own.rank and not self._own.frame
        if is_last or is_newly_placed or not self._tick % LOOK_TICKS:
            marks = self._own.estimator.landmarks()
            self._contribute(marks, self.ledger.date(now), is_last)
        if is_fused := self._fuser.update():
            self._guests.follow(self._fuser.groups)
        if is_fused or marks is not None:
            self._place_own(marks)
        self._choose_lead()
        self._other_jumps = jumps - self._lead.estimator.jumps
        self._carry_on(before, self._lead.frame != frame, had_position)
        self._retractions.update(group, self.group)
        if self.state != "waiting":
            self._began = min(self._began, now)
        if self.state == "converged":
            self._converged_at = min(self._converged_at, now - self._began)
        self._tick += 1
        self._heard = {name: tick for name, tick in self._heard.items()
                       if self._tick - tick <= HEARD_TICKS}
        return self.ledger.due()

    def _contribute(self, marks: Sequence[Landmark], date: float, is_last: bool) -> None:
        own, contribution = self._own.estimator, self._contribution
        if contribution.has_left_frame(marks):
            self._leave_frame()
        has_fixes = bool(own.origin or own.status().used.get("pose"))
        frame = contribution.frame
        contribution.follow(marks, date, has_fixes, own.origin)
        if contribution.frame != frame:
            self._own.place(contribution.frame, None)
        if share := contribution.share(date, contribution.home(self._fuser.groups), is_last):
            self.ledger.publish(share)

    def _watch_own_frame(self) -> None:
        """The way into the fleet's frame is void at once if the own map moves."""
        if (jumps := super().jumps) != self._own_jumps:
            self._own_jumps = jumps
            if self._contribution.has_left_frame(super().landmarks(joint=False)):
                self._leave_frame()

    def _leave_frame(self) -> None:
        self._contribution.forget()
        self._own.place(None, None)

    def _place_own(self, marks: Sequence[Landmark] | None) -> None:
        own, home = self._own, self._contribution.home(self._fuser.groups)
        if home and len(home.shares) == 1:
            own.group = None  # it stays in any frame that it has taken
        elif group := home or self._lead.group:  # a guest's, until the first share is fused
            own.lay_on(group, marks or own.estimator.landmarks())

    def _choose_lead(self) -> None:
        own, guests = self._own, self._guests
        if guests.views and (latest := guests.views[-1]).rank >= max(self._lead.rank, 1):
            self._lead = latest
            guests.keep_only(latest)
        lead = self._lead
        if own.rank and (not lead.rank or own.rank >= lead.rank and own.frame == lead.frame):
            self._lead = own
            guests.dismiss()
        else:
            others = [group for group in self._fuser.groups if group.shares.keys() != {self._key}]
            guests.invite(others, self._heard, lead)

    def _carry_on(self, before: Odometry | None, is_new_frame: bool, had_position: bool) -> None:
        """Ease the output over a small step, and count a large one."""
        after = self._lead.odometry()
        if not (before and after):
            return
        (x, y, z), (a, b, c) = before.position, after.position
        *_, cosine = quaternion.multiply(before.orientation,
                                         quaternion.conjugate(after.orientation))
        is_small = math.hypot(x - a, y - b, z - c) < LEAP and abs(cosine) > math.cos(TURN / 2)
        self._lag = (x - a, y - b, z - c) if is_small and had_position else (0.0, 0.0, 0.0)
        self._lag_stamp = after.stamp
        self._other_jumps += not is_small
        if is_new_frame and not is_small:
            self.resets += 1
            self._notice_until = self._tick + had_position * (NOTICE_TICKS + 1)
            vehicles = list_ids(self.group.vehicles) if self.group else "this vehicle"
            self._log.note("fleet_frame", "the output has jumped into another frame, that of the "
                           f"map of {vehicles}")

    @property
    def group(self) -> Group | None:
        """The vehicles whose map this one is in, unless it is alone."""
        return self._lead.group

    @property
    def disputes(self) -> list[str]:
        """Who disagrees with whom just now."""
        return list(self._fuser.disputes.values())

    @property
    def jumps(self) -> int:
        return self._other_jumps + self._lead.estimator.jumps

    @property
    def origin(self) -> Vector | None:
        lead = self._lead
        return lead.frame.origin if lead.frame else lead.estimator.origin

    @property
    def north(self) -> float | None:
        return self._lead.transform.direction(self._lead.estimator.north)

    @property
    def state(self) -> State:
        return "position_only" if self._gives_notice else self._lead.estimator.state

    @property
    def _gives_notice(self) -> bool:
        return self._tick < self._notice_until and self._lead.rank > 1

    def odometry(self) -> Odometry | None:
        odometry = self._lead.odometry()
        if odometry is None or not any(self._lag):
            return odometry
        fade = math.exp(-abs(odometry.stamp - self._lag_stamp) / (EASING * SECOND))
        (x, y, z), (a, b, c) = odometry.position, self._lag
        return odometry._replace(position=(x + fade * a, y + fade * b, z + fade * c))

    def landmarks(self, joint: bool = True) -> list[Landmark]:
        return self._retractions.added_to(self._lead.landmarks(joint))

    def joint_covariance(self) -> tuple[list[str], Array]:
        names, covariance = self._lead.estimator.joint_covariance()
        return names, self._lead.turned(covariance)

    def status(self) -> Status:
        status = self._status_of_lead()
        return replace(status, state=self.state, reason=NEW_FRAME) if self._gives_notice else status

    def _status_of_lead(self) -> Status:
        own = super().status()
        first = min(self._converged_at, own.converged_at or math.inf)
        own = replace(own, converged_at=first if first < math.inf else None)
        if self._lead is self._own:
            return own
        guest = self._lead.estimator.status()
        return replace(guest, resets=own.resets, jumps=own.jumps, used=guest.used | own.used,
                       dropped=own.dropped, events=guest.events | own.events,
                       notices=guest.notices | own.notices, cures=own.cures,
                       converged_at=own.converged_at)

    def retune(self, config: Config) -> None:
        super().retune(config)
        self._guests.retune(config)

    def reset(self) -> None:
        """Also withdraws the share. Those of the others stay."""
        super().reset()
        self._guests.dismiss()
        self._leave_frame()
        self._lead, self._other_jumps, self._lag = self._own, 0, (0.0, 0.0, 0.0)
        self._began = self._converged_at = math.inf

    def close(self) -> None:
        super().close()
        self._fuser.close()
        for guest in self._guests.views:
            guest.estimator.close()
