"""Deserialise a bag's messages, with its own definitions or the best that can be found."""

import os
import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg
from rosbags.typesys import get_typestore as new_typestore
from rosbags.typesys.store import Typestore

from ..files import InputError
from .scan import Channel, unpack_message

_standard_types = cache(new_typestore)
_IDL_HEADING = re.compile(r"^=+\nIDL: .*\n", re.MULTILINE)


def deserialiser(channel: Channel, ros1: bool, folder: Path) -> Callable[[bytes], Any]:
    """A function from bytes to a message. `folder` is the bag's, and may hold `.msg` files."""
    try:
        stores = _typestores(channel, ros1, folder)
    except (TypesysError, KeyError) as error:
        raise InputError(f"{channel.topic}: bad definition of {channel.msgtype}: {error}") from None
    if ros1:
        return partial(stores[0].deserialize_ros1, typename=channel.msgtype)

    def deserialise(data: bytes) -> Any:
        data = unpack_message(data)
        for _ in stores[1:]:
            try:
                return stores[0].deserialize_cdr(data, channel.msgtype)
            except Exception:  # what rosbags raises for a wrong layout varies by release
                stores.append(stores.pop(0))
        return stores[0].deserialize_cdr(data, channel.msgtype)

    return deserialise


def _typestores(channel: Channel, ros1: bool, folder: Path) -> list[Typestore]:
    store = new_typestore(Stores.EMPTY)
    if not channel.definition.strip():
        # Bags up to Humble hold no definitions, and some standard types have changed since.
        standard = [_standard_types(Stores.ROS2_HUMBLE), _standard_types(Stores.LATEST)]
        if known := [types for types in standard if channel.msgtype in types.fielddefs]:
            return known
        store.register(dict(_installed(channel.msgtype, folder, standard[0], set())))
    elif not ros1 and re.search(r"^\s*module \w+\s*{", channel.definition, re.MULTILINE):
        for idl in filter(str.strip, _IDL_HEADING.split(channel.definition)):
            store.register(get_types_from_idl(idl))
    else:
        store.register(get_types_from_msg(channel.definition, channel.msgtype))
    return [store]


def _installed(
    msgtype: str, folder: Path, standard: Typestore, seen: set[str]
) -> Iterator[tuple[str, Any]]:
    """The definitions of a type and of all that it holds."""
    seen.add(msgtype)
    definition = standard.fielddefs.get(msgtype)
    if definition is None:
        prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
        roots = [folder, *(Path(prefix, "share") for prefix in prefixes)]
        files = [root / f"{msgtype}.msg" for root in roots]
        if not (file := next(filter(Path.is_file, files), None)):
            raise InputError(f"the bag holds no definition of {msgtype}; source the workspace "
                             f"that has it, or copy its .msg file to {files[0]}")
        definition = get_types_from_msg(file.read_text(encoding="utf-8"), msgtype)[msgtype]
    yield msgtype, definition
    for inner in re.findall(r"\w+/msg/\w+", str(definition)):
        if inner not in seen:
            yield from _installed(inner, folder, standard, seen)
