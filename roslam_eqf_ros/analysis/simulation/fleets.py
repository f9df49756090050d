"""Several vehicles among the same anchors, on one clock."""

from collections.abc import Sequence
from dataclasses import replace

from .scenario import Scenario


def fleet_of(scenario: Scenario, starts: Sequence[float]) -> dict[str, Scenario]:
    """A vehicle for each start, in s, with a path and noise of its own. All end together."""
    kind = "drone" if scenario.vehicle == "aerial" else "rover"
    return {f"{kind}{visit + 1}": replace(scenario, visit=visit, seconds=scenario.seconds - start,
                                          start=scenario.start + round(start * 1e9))
            for visit, start in enumerate(starts)}
