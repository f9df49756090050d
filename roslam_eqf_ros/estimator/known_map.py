"""Checks a map that the user gives, and puts it about the origin that they ask for."""

from collections.abc import Sequence
from dataclasses import replace

from ..geometry import earth
from ..parameters import Config, ConfigError
from ..types import MAX_ANCHORS, Landmark, Vector
from .intake import MAX_IN_VIEW


def check_size(known_map: Sequence[Landmark], config: Config) -> None:
    limit = MAX_ANCHORS if config["search.enabled"] else MAX_IN_VIEW
    if len(known_map) > limit:
        raise ConfigError(f"the map has {len(known_map)} anchors; the limit is {limit}"
                          + " with search.enabled off" * (limit < MAX_ANCHORS))


def placed_on_earth(
    known_map: Sequence[Landmark], config: Config
) -> tuple[list[Landmark], Vector | None]:
    """The map and its origin. One that names none is taken to be about `map.origin`."""
    own = next((mark.origin for mark in known_map if mark.origin), None)
    wanted = config["map.origin"] or own
    if own and wanted and wanted != own:
        return [
            replace(mark, position=earth.to_local(wanted, earth.to_geodetic(own, mark.position)))
            for mark in known_map
        ], wanted
    known = any(mark.mapped for mark in known_map)
    return list(known_map), wanted if known else None
