"""Read a bag's storage file from front to back, with no index.

`rosbags` refuses a file whose recorder never closed it, which is how a power loss leaves one.
Each scan yields what is there, and then raises `Damaged` if the file ends before it should.
"""

import bz2
import shutil
import sqlite3
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import closing
from io import BufferedReader, BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO, NamedTuple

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
_MAGIC = {".bag": b"#ROSBAG V2.0\n", ".mcap": b"\x89MCAP0\r\n", ".db3": b"SQLite format 3\0"}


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
    magic = _MAGIC[path.suffix]
    try:
        with path.open("rb") as file:
            if file.read(len(magic)) != magic:
                raise Damaged(f"it does not start like a {path.suffix} file")
            if path.suffix == ".db3":
                yield from _scan_sqlite(path)
            else:
                yield from _scan_ros1(file) if path.suffix == ".bag" else _scan_mcap(file)
    except (struct.error, KeyError, ValueError, OverflowError, MemoryError, RuntimeError, OSError,
            EOFError, sqlite3.Error, zstd.ZstdError) as error:
        # Only the system's own errors, such as a lack of permission, mean anything to a user.
        raise Damaged(getattr(error, "strerror", None) or "the rest cannot be read") from None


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


def _block(file: BinaryIO) -> bytes:
    """The bytes that follow their 32-bit length."""
    size = int.from_bytes(length := file.read(4), "little")
    if len(data := file.read(size)) < size or len(length) < 4:
        raise Damaged("it ends inside a record")
    return data


def _unpacked(data: bytes, compression: str) -> BufferedReader:
    """A chunk's records. These decompressors give what they can of a chunk that is cut short."""
    plain = _DECOMPRESSORS[compression]().decompress(data) if compression else data
    return BufferedReader(BytesIO(plain))


def _scan_ros1(file: BufferedReader) -> Iterator[Record]:
    index = int.from_bytes(_ros1_fields(_block(file))[b"index_pos"], "little")
    _block(file)
    yield from _ros1_records(file, {})
    if not 0 < index <= file.tell():
        raise Damaged("the recorder did not close it")


def _ros1_records(file: BufferedReader, channels: dict[bytes, Channel]) -> Iterator[Record]:
    while file.peek(1):
        fields = _ros1_fields(_block(file))
        kind = fields[b"op"]
        if kind == b"\x05":  # a chunk, whose length is zero until it is finished
            size = int.from_bytes(file.read(4), "little")
            if (compression := fields[b"compression"].decode()) != "none":
                yield from _ros1_records(_unpacked(file.read(size or -1), compression), channels)
            continue
        body = _block(file)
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
        start, at = at + 4, at + 4 + struct.unpack_from("<I", header, at)[0]
        name, _, value = header[start:at].partition(b"=")
        fields[name] = value
    return fields


def _scan_mcap(file: BufferedReader) -> Iterator[Record]:
    yield from _mcap_records(file, {}, {})
    if not file.read().endswith(_MAGIC[".mcap"]):
        raise Damaged("the recorder did not close it")


def _mcap_records(
    file: BufferedReader, schemas: dict[bytes, tuple[str, str]], channels: dict[bytes, Channel]
) -> Iterator[Record]:
    while file.peek(1):
        kind, size = struct.unpack("<BQ", file.read(9))
        body = file.read(size)
        if kind == 0x06:  # a chunk
            rest = BytesIO(body[28:])
            compression = _block(rest).decode()
            yield from _mcap_records(_unpacked(rest.read()[8:], compression), schemas, channels)
        elif kind in (0x02, 0x0F):  # the footer, or the end of the data
            return
        elif kind == 0 or len(body) < size:
            raise Damaged("it ends inside a record")
        elif kind == 0x05 and body[:2] in channels:
            yield channels[body[:2]], struct.unpack_from("<Q", body, 6)[0], body[22:]
        elif kind == 0x03:
            rest = BytesIO(body[2:])
            name, _, definition = (_block(rest).decode(errors="replace") for _ in range(3))
            schemas[body[:2]] = name, definition
        elif kind == 0x04 and body[2:4] in schemas:
            channels[body[:2]] = Channel(_block(BytesIO(body[4:])).decode(), *schemas[body[2:4]])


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
                if not (isinstance(time, int) and isinstance(data, bytes)):
                    raise Damaged("it ends inside a record")
                yield channels[key], time, data


def has_journal(path: Path) -> bool:
    """Whether SQLite's write-ahead log holds messages that are not yet in the file."""
    journal = Path(f"{path}-wal")
    return journal.exists() and journal.stat().st_size > 0
