"""A ROS 1 or ROS 2 bag as a stream of messages, whole or damaged, in one file or split."""

import re
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2

from ...estimator import FaultLog
from ..files import InputError
from .definitions import deserialiser
from .scan import Channel, Damaged, Record, has_journal, scan, unpack_zstd

_STORAGE = re.compile(r".+(\.bag(\.active)?|\.(db3|mcap)(\.zstd)?)")
_DISORDER = 1_000_000_000  # ns; recorders keep well within this, and bag editors may not


class Bag:
    """`types` and `counts` describe the topics that hold messages."""

    def __init__(self, path: Path, faults: FaultLog) -> None:
        self.path, self.faults = path, faults
        self.types: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        self._deserialisers: dict[Channel, Callable[[bytes], Any]] = {}
        self._parts: list[tuple[Path, bool]] = []  # each file, and whether to go by its index
        self._damage: list[str] = []
        for file in self._storage_files():
            readable = self._readable(file)
            self._parts.append((readable, self._survey(readable, file)))
        if not self.counts:
            raise InputError(f"{path} holds no readable messages" + "".join(
                f"; {damage}" for damage in self._damage))
        self._say_damage()

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, Any]]:
        """Yield topic, record time in ns and message. Those short of `counts` are unreadable."""
        for file, indexed in self._parts:
            for channel, time, data in self._records(file, indexed, topics):
                if (deserialise := self._deserialisers.get(channel)) is None:
                    folder = self.path if self.path.is_dir() else self.path.parent
                    deserialise = deserialiser(channel, file.suffix == ".bag", folder)
                    self._deserialisers[channel] = deserialise
                try:
                    message = deserialise(data)
                except Exception:  # corrupt bytes can fail in any way
                    continue
                yield channel.topic, time, message

    def listing(self) -> str:
        """The topics and their types, for an error message."""
        return ", ".join(f"{topic} ({msgtype})" for topic, msgtype in sorted(self.types.items()))

    def _storage_files(self) -> list[Path]:
        """Go by the files themselves: `metadata.yaml` is written last, and so is lost first."""
        if self.path.name == "metadata.yaml":
            self.path = self.path.parent
        found = self.path.iterdir() if self.path.is_dir() else [self.path]
        files = {file.name: file for file in found
                 if _STORAGE.fullmatch(file.name) and not file.name.startswith("._")}
        if not files:
            raise InputError(f"{self.path} is not a recording: expected a folder with imu.csv and "
                             "ranges.csv, a ROS 2 bag's folder, or a .bag, .mcap or .db3 file")
        # The recorder may have died while compressing, and the original is then the whole one.
        names = [name for name in files if name.removesuffix(".zstd") == name
                 or name.removesuffix(".zstd") not in files]
        metadata = self.path / "metadata.yaml"
        if metadata.is_file():
            listed = re.findall(r"^\s*- (?:path: )?['\"]?(?:.*/)?(.+\.(?:db3|mcap))\b",
                                metadata.read_text(errors="replace"), re.MULTILINE)
            for name in sorted(set(listed) - {name.removesuffix(".zstd") for name in names}):
                self._damage.append(f"{self.path / name} is missing, though metadata.yaml lists it")
        else:
            series = {re.sub(r"\d+", "", name).partition(".")[0] for name in names}
            if len(names) > 1 and (len(series) > 1 or not series.pop().endswith("_")):
                raise InputError(f"{self.path} holds several bags; name one of {sorted(names)}")
            if self.path.is_dir() and ".bag" not in names[0]:
                self.faults.note("bag_without_metadata", f"{metadata} is missing; reading without")
        return [files[name] for name in sorted(
            names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))]

    def _readable(self, file: Path) -> Path:
        """The file, or a stand-in with the plain suffix and content that the readers expect."""
        if file.suffix not in (".zstd", ".active"):
            return file
        scratch = tempfile.mkdtemp(prefix="roslam-eqf-")
        weakref.finalize(self, shutil.rmtree, scratch, ignore_errors=True)
        stand_in = Path(scratch, file.stem)
        if file.suffix == ".zstd":
            unpack_zstd(file, stand_in)
        else:
            stand_in.symlink_to(file.resolve())
        return stand_in

    def _survey(self, file: Path, original: Path) -> bool:
        """Count the file's messages, and return whether it is best read by its index."""
        # A ROS 1 index takes memory for every message, so it serves only a file out of order.
        if file.suffix != ".bag" and not has_journal(file):
            try:
                with rosbag2.Reader(file) as reader:
                    found = [(c.topic, c.msgtype, c.msgcount) for c in reader.connections]
            except Exception:  # the scan below says what is wrong
                pass
            else:
                for topic, msgtype, count in found:
                    if count:
                        self.types[topic] = msgtype
                        self.counts[topic] += count
                return True
        count, latest, ordered = 0, 0, True
        try:
            for channel, time, _ in scan(file):
                self.types[channel.topic] = channel.msgtype
                self.counts[channel.topic] += 1
                count, latest = count + 1, max(latest, time)
                ordered &= time > latest - _DISORDER
        except Damaged as error:
            self._damage.append(
                f"{original} is cut short or damaged after {count} messages ({error})")
            return False
        return file.suffix == ".bag" and not ordered

    def _records(self, file: Path, indexed: bool, topics: Collection[str]) -> Iterator[Record]:
        try:
            if not indexed:
                yield from (record for record in scan(file) if record[0].topic in topics)
                return
            with (rosbag1 if file.suffix == ".bag" else rosbag2).Reader(file) as reader:
                wanted = [c for c in reader.connections if c.topic in topics]
                channels = {c.id: Channel(c.topic, c.msgtype, c.msgdef.data) for c in wanted}
                for connection, time, data in reader.messages(wanted) if wanted else ():
                    yield channels[connection.id], time, data
        except Damaged:
            pass  # the survey has said so
        except Exception:  # each storage library has errors of its own
            damage = f"{file.name} in {self.path} is damaged, and its end is lost"
            if damage not in self._damage:
                self._damage.append(damage)
                self._say_damage()

    def _say_damage(self) -> None:
        if self._damage:
            self.faults.note("bag_damaged", f"{'; '.join(self._damage)}; using what is readable")
