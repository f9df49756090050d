"""Every parameter, defined once. ROS declarations, YAML checks and the manual come from here."""

import difflib
from collections.abc import Iterator, Mapping
from typing import Any

from .. import factors
from ..spec import ConfigError, Parameter
from . import estimation, files, inputs, outputs

__all__ = ["PARAMETERS", "Config", "ConfigError", "Parameter", "find_parameter"]

PARAMETERS = {p.name: p for part in (estimation, factors, inputs, files, outputs)
              for p in part.TABLE}


def find_parameter(name: str) -> Parameter:
    """Look a parameter up; the error for an unknown name offers the nearest valid one."""
    if name not in PARAMETERS:
        nearest = difflib.get_close_matches(name, PARAMETERS, n=1, cutoff=0)[0]
        raise ConfigError(f"unknown parameter {name}; the nearest valid one is {nearest}")
    return PARAMETERS[name]


class Config(Mapping[str, Any]):
    """Checked, read-only values of all parameters, by dotted name. Unnamed ones are defaults."""

    def __init__(self, values: Mapping[str, object] | None = None) -> None:
        self._values = {name: parameter.default for name, parameter in PARAMETERS.items()}
        for name, value in (values or {}).items():
            self._values[name] = find_parameter(name).check(value)
        if len(self["range.tag_lever_arms"]) != 3 * len(self["range.tag_ids"]):
            raise ConfigError("range.tag_lever_arms must hold x, y, z for each of range.tag_ids")
        if len(self["start.pose"]) not in (0, 4):
            raise ConfigError("start.pose must hold x, y, z in m and yaw in degrees")

    def replace(self, changes: Mapping[str, object]) -> "Config":
        """Return a copy with some values changed."""
        return Config({**self, **changes})

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
