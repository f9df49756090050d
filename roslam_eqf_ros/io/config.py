"""Parameter files, presets and `name:=value` overrides."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from ..parameters import PARAMETERS, Config, ConfigError, find_parameter
from .files import UNDECODABLE, InputError, PathLike, open_text, write_atomically

_SECTION = "ros__parameters"
# What every ROS node has, and `ros2 param dump` therefore writes.
_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides")
_Entry = tuple[str, yaml.Node, int]  # dotted name, value, line
# Presets that state facts about one part of a vehicle. The others guess at a whole kind of vehicle.
PART_PRESETS = ("ardupilot", "ardupilot_odometry", "bmi088", "icm20689", "mavros_odometry", "nav2",
                "px4_odometry")


def load_config(files: Iterable[PathLike] = (), overrides: Iterable[str] = ()) -> Config:
    """Combine files or preset names, and then `name:=value` texts."""
    layers = [(preset_path(file), read_parameters(file)) for file in files]
    return Config(combine([*layers, (None, dict(map(parse_override, overrides)))]))


def combine(layers: Iterable[tuple[Path | None, Mapping[str, Any]]]) -> dict[str, Any]:
    """Values, each with its file if it has one. Later ones win, except that a general preset
    leaves alone whatever the preset of a part has set."""
    values: dict[str, Any] = {}
    of_parts: set[str] = set()
    for path, layer in layers:
        if path and path.resolve() == (preset_folder() / path.name).resolve():
            if path.stem in PART_PRESETS:
                of_parts.update(layer)
            else:
                layer = {name: value for name, value in layer.items() if name not in of_parts}
        values.update(layer)
    return values


def preset_folder() -> Path:
    """`config/` of a checkout, or the copy under the prefix of a pip or colcon install."""
    here = Path(__file__).resolve()
    checkout = [here.parents[2] / "config"] if (here.parents[2] / "package.xml").exists() else []
    installed = [prefix / "share" / "roslam_eqf_ros" / "config" for prefix in here.parents]
    return next((f for f in checkout + installed if f.is_dir()), here.parents[2] / "config")


def preset_path(name: PathLike) -> Path:
    """The file of that name if there is one, and otherwise the shipped preset."""
    path = Path(name).expanduser()
    if path.exists() and not path.is_dir():
        return path
    presets = {file.stem: file for file in preset_folder().glob("*.yaml")}
    stem = str(name).removesuffix(".yaml")
    if stem not in presets:
        raise ConfigError(f"{name} is neither a file nor a preset ({', '.join(sorted(presets))})")
    return presets[stem]


def read_parameters(path: PathLike) -> dict[str, Any]:
    """Checked values by dotted name, from a ROS parameter file, plain YAML or a preset name."""
    path = preset_path(path)
    values: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for section in our_sections(read_entries(path)):
        for name, node, line in section:
            try:
                value = checked_value(name, node)
                if name in lines and values[name] != value:
                    raise ConfigError(f"{name} has another value on line {lines[name]}")
            except ConfigError as error:
                raise ConfigError(f"{path}, line {line}: {error}") from None
            values[name], lines[name] = value, line
        lines.clear()
    return values


def format_parameters(values: Mapping[str, Any]) -> str:
    """YAML that both `read_parameters` and ROS's stricter parser read back unchanged."""
    lines = ["/**:", f"  {_SECTION}:"]
    for name, value in values.items():
        # ROS cannot tell the type of an empty list, which is always the default anyway.
        lines.append(f"    {'# ' if value == () else ''}{name}: {format_value(value)}")
    return "\n".join(lines) + "\n"


def write_parameters(path: PathLike, values: Mapping[str, Any]) -> None:
    """Write a file that is valid as `--config` and as the node's `--params-file`."""
    with write_atomically(path) as file:
        file.write(format_parameters(values))


def format_value(value: Any) -> str:
    """As a file or `-p` takes it."""
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(format_value, value))}]"
    if isinstance(value, str):
        return yaml.safe_dump(value, default_style='"', width=2**20, allow_unicode=True).strip()
    text = json.dumps(value)
    # YAML 1.1 readers take 1e-05 for text.
    return text.replace("e", ".0e") if isinstance(value, float) and "." not in text else text


def read_entries(path: Path, empty_groups: bool = False) -> list[_Entry]:
    try:
        with open_text(path) as file:
            # Text pasted from a web page is indented with no-break spaces.
            text = file.read().replace("\u00a0", " ")
        # Composing, unlike loading, leaves 0123 and 5E10 as the text that they are.
        documents = yaml.compose_all(text, yaml.BaseLoader)
        return [entry for root in documents for entry in _flatten(root, "", path, empty_groups)]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = " (indent with spaces, not tabs)" if "'\\t'" in str(error.problem) else ""
        raise ConfigError(f"{path}, line {line}: not valid YAML: {error.problem}{hint}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(f"{path}, line {line}: not valid YAML: {error.reason}") from None
    except RecursionError:
        raise ConfigError(f"{path}: not valid YAML: it is nested without end") from None
    except InputError as error:
        raise ConfigError(str(error)) from None


def _flatten(node: yaml.Node, name: str, path: Path, empty_groups: bool) -> Iterator[_Entry]:
    if not isinstance(node, yaml.MappingNode) or (empty_groups and not node.value):
        if name:
            yield name, node, node.start_mark.line + 1
        elif node.value:
            raise ConfigError(f"{path}, line {node.start_mark.line + 1}: expected `name: value`")
        return
    for key, value in node.value:
        inner = name if key.value == "<<" else f"{name}.{key.value}".lstrip(".")
        yield from _flatten(value, inner, path, empty_groups)


def our_sections(entries: list[_Entry]) -> tuple[list[_Entry], list[_Entry]]:
    """Entries for every node, then those for one named node, which win as they do in ROS."""
    nodes: dict[str, list[_Entry]] = {}
    for path, value, line in entries:
        node, _, name = path.rpartition(_SECTION)
        name = name.lstrip(".")
        if not value.value and (not name or any(p.startswith(name + ".") for p in PARAMETERS)):
            continue  # a group whose members are all commented out
        if not name.startswith(_ROS_OWN):
            nodes.setdefault(node.rstrip("."), []).append((name, value, line))
    # A file may serve a whole launch. Sections with none of our names are other nodes'.
    ours = [node for node, section in nodes.items()
            if node in ("", "/**") or node.endswith("eqf_node")
            or any(name in PARAMETERS for name, _, _ in section)] or list(nodes)
    return ([entry for node in ours if node in ("", "/**") for entry in nodes[node]],
            [entry for node in ours if node not in ("", "/**") for entry in nodes[node]])


def checked_value(name: str, node: yaml.Node) -> Any:
    if name not in PARAMETERS and ".ros" in name and "parameters." in name:
        raise ConfigError(f"unknown parameter {name}; write {_SECTION}, with two underscores")
    parameter = find_parameter(name)
    if isinstance(node, yaml.ScalarNode):
        if not node.style and node.value in ("", "~", "null"):
            return parameter.check([] if isinstance(parameter.default, tuple) else "")
        return parameter.check(_text(name, node))
    if isinstance(node, yaml.MappingNode):
        raise ConfigError(f"{name} must be a value or a list, not a group")
    return parameter.check([_text(name, item) for item in node.value])


def _text(name: str, node: yaml.Node) -> str:
    if not isinstance(node.value, str):
        raise ConfigError(f"{name} must be one flat list")
    if UNDECODABLE in node.value:
        raise ConfigError(f"{name} is not in UTF-8; save the file as UTF-8")
    if not node.style and node.value.startswith(("“", "”", "‘", "„")):  # type: ignore[attr-defined]
        raise ConfigError(f'{name} is in typographic quotes; use plain ones (")')
    return node.value


def parse_override(text: str) -> tuple[str, Any]:
    name, separator, value = (part.strip() for part in text.partition(":="))
    if not separator:
        raise ConfigError(f"expected name:=value, not {text!r}")
    parameter = find_parameter(name)
    if not value.startswith(("[", "'", '"')):
        return name, parameter.check(value)
    try:
        return name, checked_value(name, next(yaml.compose_all(value, yaml.BaseLoader)))
    except yaml.YAMLError:
        raise ConfigError(f"{name}: cannot read {value!r}; is a bracket or quote open?") from None
