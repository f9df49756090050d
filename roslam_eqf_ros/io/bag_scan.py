"""Read a bag's storage file from front to back, with no index.

`rosbags` refuses a file whose recorder never closed it, which is how a power loss leaves one.
Each scan yields what is there, and then raises `Damaged` if the file ends before it should.
"""

import bz2
import mmap
import shutil
import sqlite3
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "bz2": bz2.BZ2Decompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "zstd": zstd.ZstdDecompressor,
}
_Buffer = bytes | mmap.mmap


class Damaged(Exception):
    """The rest of the file cannot be read."""


class Channel(NamedTuple):
    """A topic, its type, and the type's definition if the bag holds one."""

    topic: str
    msgtype: str
    definition: str


Record = tuple[Channel, int, bytes]  # with the record time in ns, and the serialised message


def scan(path: Path) -> Iterator[Record]:
    """Yield the messages in the order in which they were written."""
    scanner = {".bag": _scan_ros1, ".mcap": _scan_mcap, ".db3": _scan_sqlite}[path.suffix]
    try:
        yield from scanner(path)
    except (struct.error, KeyError, ValueError, OverflowError, RuntimeError, OSError, EOFError,
            sqlite3.Error, zstd.ZstdError) as error:
        raise Damaged(str(error)) from None


def unpack_zstd(source: Path, target: Path) -> None:
    """Decompress as much of a file as there is. A scan of `target` finds out what is missing."""
    with zstd.open(source) as packed, target.open("wb") as plain:
        try:
            while block := packed.read1(1 << 16):
                plain.write(block)
        except (EOFError, zstd.ZstdError):
            pass


def unpack_message(data: bytes) -> bytes:
    """Undo rosbag2's per-message compression. CDR never starts like zstd."""
    return zstd.decompress(data) if data[:4] == ZSTD_MAGIC else data


@contextmanager
def _mapped(path: Path, magic: bytes) -> Iterator[mmap.mmap]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data[:len(magic)] != magic:
            raise Damaged(f"it does not start like a {path.suffix} file")
        yield data


def _sized(data: _Buffer, at: int) -> tuple[bytes, int]:
    """A block that follows its 32-bit length, and where it ends."""
    end = at + 4 + struct.unpack_from("<I", data, at)[0]
    if end > len(data):
        raise Damaged("it ends inside a record")
    return data[at + 4:end], end


def _scan_ros1(path: Path) -> Iterator[Record]:
    magic = b"#ROSBAG V2.0\n"
    with _mapped(path, magic) as data:
        yield from _ros1_records(data, len(magic), {})
        index = _ros1_fields(_sized(data, len(magic))[0])[b"index_pos"]
        if not 0 < int.from_bytes(index, "little") <= len(data):
            raise Damaged("the recorder did not close it")


def _ros1_records(data: _Buffer, at: int, channels: dict[bytes, Channel]) -> Iterator[Record]:
    while at < len(data):
        header, at = _sized(data, at)
        fields = _ros1_fields(header)
        kind = fields[b"op"]
        if kind == b"\x05":  # a chunk, whose length is zero until it is finished
            size, at = struct.unpack_from("<I", data, at)[0], at + 4
            if (compression := fields[b"compression"].decode()) != "none":
                end = at + size if size else len(data)
                chunk = _DECOMPRESSORS[compression]().decompress(data[at:end])
                yield from _ros1_records(chunk, 0, channels)
                at = end
            continue
        body, at = _sized(data, at)
        if kind == b"\x02" and fields[b"conn"] in channels:
            sec, nanosec = struct.unpack("<II", fields[b"time"])
            yield channels[fields[b"conn"]], sec * 1_000_000_000 + nanosec, body
        elif kind == b"\x07":
            details = _ros1_fields(body)
            channels[fields[b"conn"]] = Channel(
                fields[b"topic"].decode(), details[b"type"].decode().replace("/", "/msg/"),
                details[b"message_definition"].decode(errors="replace"))


def _ros1_fields(header: bytes) -> dict[bytes, bytes]:
    fields, at = {}, 0
    while at < len(header):
        field, at = _sized(header, at)
        name, _, value = field.partition(b"=")
        fields[name] = value
    return fields


def _scan_mcap(path: Path) -> Iterator[Record]:
    magic = b"\x89MCAP0\r\n"
    with _mapped(path, magic) as data:
        yield from _mcap_records(data, len(magic), {}, {})
        if len(data) == len(magic) or data[-len(magic):] != magic:
            raise Damaged("the recorder did not close it")


def _mcap_records(
    data: _Buffer, at: int, schemas: dict[bytes, tuple[str, str]], channels: dict[bytes, Channel]
) -> Iterator[Record]:
    while at < len(data):
        kind, size = struct.unpack_from("<BQ", data, at)
        body, at = data[at + 9:at + 9 + size], at + 9 + size
        if kind == 0x06:  # a chunk, of which even a part is worth reading
            compression, start = _sized(body, 28)
            chunk = body[start + 8:]
            if compression:
                chunk = _DECOMPRESSORS[compression.decode()]().decompress(chunk)
            yield from _mcap_records(chunk, 0, schemas, channels)
        elif kind == 0x0F:  # the end of the data
            return
        elif kind == 0 or len(body) < size:
            raise Damaged("it ends inside a record")
        elif kind == 0x05 and body[:2] in channels:
            yield channels[body[:2]], struct.unpack_from("<Q", body, 6)[0], body[22:]
        elif kind == 0x03:
            name, start = _sized(body, 2)
            definition, _ = _sized(body, _sized(body, start)[1])
            schemas[body[:2]] = name.decode(), definition.decode(errors="replace")
        elif kind == 0x04 and body[2:4] in schemas:
            channels[body[:2]] = Channel(_sized(body, 4)[0].decode(), *schemas[body[2:4]])


def _scan_sqlite(path: Path) -> Iterator[Record]:
    with TemporaryDirectory() as scratch:
        uri = f"{path.resolve().as_uri()}?immutable=1"
        if has_journal(path):  # applying it writes, and the user's files stay as they are
            shutil.copyfile(f"{path}-wal", f"{scratch}/bag.db3-wal")
            uri = shutil.copyfile(path, Path(scratch, "bag.db3")).as_uri()
        with closing(sqlite3.connect(uri, uri=True)) as database:
            database.execute("PRAGMA writable_schema = ON")  # tolerates a file that is too short
            definitions = {}
            if database.execute("PRAGMA table_info(message_definitions)").fetchall():
                definitions = dict(database.execute(
                    "SELECT topic_type, encoded_message_definition FROM message_definitions"))
            channels = {key: Channel(topic, msgtype, definitions.get(msgtype, ""))
                        for key, topic, msgtype
                        in database.execute("SELECT id, name, type FROM topics")}
            for key, time, data in database.execute(
                    "SELECT topic_id, timestamp, data FROM messages ORDER BY id"):
                yield channels[key], time, data


def has_journal(path: Path) -> bool:
    """Whether SQLite's write-ahead log holds messages that are not yet in the file."""
    journal = Path(f"{path}-wal")
    return journal.exists() and journal.stat().st_size > 0
