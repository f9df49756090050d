"""How a recording is played: at the pace of its motion source, and in standard message types."""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..factors import STREAMS
from ..parameters import PARAMETERS, Config, inputs
from ..types import Sample
from .files import PathLike
from .recording import is_csv_recording, open_recording
from .replay import input_of

MAX_PAUSE = 15.0  # s; a longer step in the stamps is a clock being set, not a gap
MAX_LAG = 0.25  # s; beyond that, catching up would be a flood


def with_recorded_streams(path: PathLike, config: Config) -> Config:
    """`config` with the recording's motion source, and a topic for each stream that it holds."""
    recording = open_recording(path, config)
    held = {source := recording.config["motion.source"]}
    if is_csv_recording(Path(path).expanduser()):  # whose streams need no topic to be read
        held.update(map(input_of, recording.samples()))
    return config.replace({"motion.source": source} | {
        f"{name}.topic": config[f"{name}.topic"] or f"input/{name}"
        for name in STREAMS if name in held})


def played_inputs(config: Config) -> dict[str, Any]:
    """The input parameters of a node that listens to `play`, whatever the recording's driver."""
    values: dict[str, Any] = {parameter.name: parameter.default for parameter in inputs.TABLE}
    topic = config["range.topics"][0]
    values.update({"imu.topic": config["imu.topic"], "range.topics": (topic,)})
    if tags := config["range.tag_ids"]:  # sensor_msgs/Range has no field for a tag
        values["range.topics"] = tuple(f"{topic}/tag_{number}" for number in range(len(tags)))
        values["range.tag_field"] = "topic"
    for name in STREAMS:
        values |= {key: PARAMETERS[key].default for key in (f"{name}.type", f"{name}.stamp")}
        values[f"{name}.topic"] = config[f"{name}.topic"]
    values["motion.source"] = config["motion.source"]
    return values


def paced(samples: Iterable[Sample], rate: float, source: str = "imu") -> Iterator[Sample | None]:
    """Yield each sample when it is due, and None now and then during a long wait."""
    due, latest = time.monotonic(), None
    for sample in samples:
        if input_of(sample) == source:
            step = 0.0 if latest is None else (sample.stamp - latest) / 1e9
            if not -1 < step < 0:  # swapped neighbours must not be waited for twice
                latest = sample.stamp
            due = max(due, time.monotonic() - MAX_LAG)
            if 0 < step < MAX_PAUSE:
                due += step / rate
            while (wait := due - time.monotonic()) > 0:
                time.sleep(min(wait, 0.1))
                if wait > 0.1:
                    yield None
        yield sample
