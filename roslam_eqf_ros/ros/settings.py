"""The node's parameters.

They are read by the same code as offline, not by rcl, which refuses `[0, 0.1, 0]` and `[]`, turns
the anchor id `0123` into 83, and ignores a misspelt key or node name without a word.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.node import Node
from rclpy.parameter import Parameter as RosParameter

from ..estimator import FaultLog
from ..io.config import (
    checked_value,
    combine,
    our_sections,
    parse_override,
    preset_path,
    read_entries,
)
from ..io.files import InputError
from ..parameters import PARAMETERS, Config, ConfigError, Parameter, find_parameter

Source = tuple[str, str]  # a flag and its argument

_FILE = "--params-file"
_SIM_TIME = Parameter("use_sim_time", False, "")


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], list[Source]]:
    """Separate what rcl should see from the parameter files and overrides."""
    rest, sources, words = [], [], iter(arguments)
    for word in words:
        if word not in (_FILE, "-p", "--param"):
            rest.append(word)
        elif (value := next(words, None)) is None:
            raise ConfigError(f"{word} needs an argument")
        else:
            sources.append((word, value))
    return rest, sources


def read_settings(node: Node, sources: Sequence[Source], faults: FaultLog) -> Config:
    """An unknown name may be another node's, so it only earns a warning."""
    name = node.get_fully_qualified_name()
    layers: list[tuple[Path | None, dict[str, Any]]] = []
    problems: list[str] = []
    for flag, argument in sources:
        path = preset_path(argument) if flag == _FILE else None
        layers.append((path, dict(_read_file(path, name, problems) if path
                                  else _read_override(argument, name, problems))))
    values = combine(layers)
    if problems:
        faults.note("parameter_ignored", "; ".join(problems))
    if values.pop(_SIM_TIME.name, False):
        node.set_parameters([RosParameter(_SIM_TIME.name, value=True)])
    return Config(values)


def declare(node: Node, config: Config, on_change: Callable[[dict[str, Any]], None]) -> None:
    """Show `config` to ROS, and pass on the changes of live parameters. To refuse one, raise."""
    node.declare_parameters("", [
        (name, list(value) if isinstance(value, tuple) else value, _describe(PARAMETERS[name]))
        for name, value in config.items()], ignore_override=True)

    def check(changes: list[RosParameter]) -> SetParametersResult:
        try:
            on_change({p.name: p.value for p in changes if p.name in PARAMETERS})
        except (ConfigError, InputError) as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(check)


def _describe(parameter: Parameter) -> ParameterDescriptor:
    unit = f" [{parameter.unit}]" if parameter.unit else ""
    descriptor = ParameterDescriptor(
        description=parameter.description + unit, read_only=not parameter.live,
        additional_constraints=", ".join(parameter.choices),
        dynamic_typing=True)  # so that 30 is a valid double
    if parameter.limits:
        low, high = parameter.limits
        if isinstance(parameter.default, int):
            descriptor.integer_range = [IntegerRange(from_value=int(low), to_value=int(high))]
        else:
            descriptor.floating_point_range = [
                FloatingPointRange(from_value=float(low), to_value=float(high))]
    return descriptor


def _matches(pattern: str, node_name: str) -> bool:
    """By the rules of ROS: `*` is one level of a name, and `**` any number of them."""
    levels = {"**": "(/[^/]+)*", "*": "/[^/]+"}
    tokens = re.findall(r"[^/.]+", pattern) or ["**"]
    return bool(re.fullmatch("".join(levels.get(t, "/" + re.escape(t)) for t in tokens), node_name))


def _is_known(name: str, where: str, problems: list[str]) -> bool:
    try:
        find_parameter(name)
    except ConfigError as error:
        problems.append(f"{where}: {error}")
    return name in PARAMETERS


def _read_override(text: str, node_name: str, problems: list[str]) -> Iterator[tuple[str, Any]]:
    target, separator, value = text.partition(":=")
    only_for, _, name = target.rpartition(":")
    if only_for not in ("", node_name, node_name.rpartition("/")[2]):
        return
    if name == _SIM_TIME.name:
        yield name, _SIM_TIME.check(value)
    elif not separator or _is_known(name, "ignored -p", problems):
        yield parse_override(name + separator + value)


def _read_file(path: Path, node_name: str, problems: list[str]) -> Iterator[tuple[str, Any]]:
    sections: dict[str, list[Any]] = {}
    for entry in read_entries(path):
        sections.setdefault(entry[0].rpartition("ros__parameters")[0], []).append(entry)
    chosen = [section for section in sections if _matches(section, node_name)]
    if sections and not chosen:
        # One section of our parameters under another name is a slip; several are other vehicles'.
        ours = [section for section, entries in sections.items() if any(
            name.rpartition("ros__parameters.")[2] in PARAMETERS for name, _, _ in entries)]
        chosen = ours if len(ours) == 1 else []
        problems.append(
            f"{path} is for {', '.join(section.rstrip('.') for section in sections)}, not "
            f"{node_name}; {'using it anyway' if chosen else 'ignoring it'}. Head it with /**")
    entries = [entry for section in chosen for entry in sections[section]]
    for name, value, _ in entries:
        if name.rpartition(".")[2] == _SIM_TIME.name:
            yield _SIM_TIME.name, _SIM_TIME.check(value.value)
    for section in our_sections(entries):
        for name, value, line in section:
            if _is_known(name, f"ignored {path}, line {line}", problems):
                try:
                    yield name, checked_value(name, value)
                except ConfigError as error:
                    raise ConfigError(f"{path}, line {line}: {error}") from None
