"""A fleet's recordings: the file that lists them, and their replay on one clock."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import yaml

from ..estimator.clock import SECOND
from ..faults import FaultLog
from ..fleet import TICK, Group, Ledger, Member, groups_of
from ..parameters import Config, ConfigError
from ..types import Sample
from .config import checked_value, combine, preset_path, read_entries, read_parameters
from .files import InputError
from .replay import feed

FLEET_FILE = "fleet.yaml"


def read_fleet(folder: Path) -> dict[str, Config]:
    """Each vehicle's parameters, by the name of its recording."""
    path = folder / FLEET_FILE
    if not path.is_file():
        raise InputError(f"{path} does not exist; it gives each vehicle's config and parameters")
    files: dict[str, list[str]] = {}
    values: dict[str, dict[str, object]] = {}
    for key, node, line in read_entries(path, empty_groups=True):
        name, _, parameter = key.partition(".parameters.")
        try:
            if parameter:
                values.setdefault(name, {})[parameter] = checked_value(parameter, node)
            elif key.endswith(".config"):
                name = key.removesuffix(".config")
                files[name] = _files(node, folder)
            elif node.value:
                raise ConfigError(f"{key} is neither a vehicle's config nor among its parameters")
            name = name.removesuffix(".parameters")
            if Path(name).name != name or name == ".." or not (folder / name).exists():
                raise ConfigError(f"{folder} holds no recording named {name}")
        except ConfigError as error:
            raise ConfigError(f"{path}, line {line}: {error}") from None
        files.setdefault(name, [])
    if not files:
        raise InputError(f"{path} names no vehicle")
    return {name: Config(combine([*((preset_path(file), read_parameters(file)) for file in given),
                                  (None, values.get(name, {}))]))
            for name, given in files.items()}


def _files(node: yaml.Node, folder: Path) -> list[str]:
    """Presets, or files that count from the fleet's folder."""
    items = node.value if isinstance(node, yaml.SequenceNode) else [node]
    names = [name.strip() for item in items for name in str(item.value).split(",")]
    return [str(folder / name) if (folder / name).is_file() else name for name in names if name]


def replay_together(
    vehicles: Mapping[Member, Iterable[Sample]],
    reaches: Callable[[Member, Member, float], bool] = lambda *_: True,
) -> list[Group]:
    """Feed each its samples, close it, and give the groups of all that was sent.

    A vehicle is on from its first sample to its last. `reaches` says whether a payload gets from
    one to another at a time in seconds.
    """
    members, running, overheard = list(vehicles), list[Member](), Ledger(0, FaultLog())
    turns = [_turns(number, samples) for number, samples in enumerate(vehicles.values())]
    try:
        for stamp, number, samples in heapq.merge(*turns, key=lambda turn: turn[:2]):
            member, now = members[number], stamp / SECOND
            if member not in running:
                running.append(member)
            feed(samples, member)
            for payload in member.exchange(now, is_last=not samples):
                overheard.receive(payload)
                for other in running:
                    if other is not member and reaches(member, other, now):
                        other.receive(payload)
            if not samples:
                running.remove(member)
    finally:
        for member in members:
            member.close()
    return groups_of(overheard.shares.values())


def _turns(number: int, samples: Iterable[Sample]) -> Iterator[tuple[int, int, list[Sample]]]:
    """The samples of each tick under the stamp of their last, and at the end a turn with none."""
    batch: list[Sample] = []
    stamp, began = 0, None
    for sample in samples:
        batch.append(sample)
        stamp = sample.stamp
        if began is None or abs(stamp - began) >= TICK * SECOND:
            yield stamp, number, batch
            batch, began = [], stamp
    if batch:
        yield stamp, number, batch
    yield stamp, number, []
