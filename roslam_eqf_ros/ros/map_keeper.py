"""Decides when the live map is saved, and tells how that went."""

import time
from concurrent.futures import Future
from typing import Any

from ..estimator import FaultLog
from .estimation import Estimation
from .map_saver import MapSaver, Outcome


class MapKeeper:
    def __init__(self, target: str, estimation: Estimation, faults: FaultLog, log: Any) -> None:
        self._estimation, self._faults, self._log = estimation, faults, log
        self._target, self._saver, self._saved_at = target, MapSaver(target), time.monotonic()
        self._saving: Future[Outcome] | None = None
        self._last_save: Outcome | None = None

    def save_to(self, target: str) -> None:
        if target != self._target:
            self._saver.close()
            self._target, self._saver = target, MapSaver(target)

    def save_now(self) -> Outcome:
        outcome = self._saver.save(self._estimation.estimator).result()
        if outcome.result == "saved":
            self._log.info(outcome.message)
        else:
            self._log.warning(outcome.message)
        return outcome

    def save_if_wanted(self) -> None:
        if self._target:
            self.save_now()

    def save_if_due(self, period: float) -> None:
        if self._saving and self._saving.done():
            outcome, self._saving = self._saving.result(), None
            if outcome.result == "failed":
                self._faults.note("map_not_saved", outcome.message)
            elif outcome.kept_old and outcome != self._last_save:
                self._log.info(outcome.message)
            self._last_save = outcome
        now = time.monotonic()
        if self._target and not self._saving and 0 < period <= now - self._saved_at:
            self._saved_at, self._saving = now, self._saver.save(self._estimation.estimator)

    def close(self) -> None:
        self._saver.close()
