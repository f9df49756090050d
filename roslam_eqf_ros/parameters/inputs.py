"""Parameters that say where samples are found and how messages are decoded."""

from dataclasses import replace

from ..factors import STREAMS
from ..factors.stream import Stream
from ..spec import MessageType, Parameter, Value

IMU_TYPES = ("sensor_msgs/msg/Imu", "px4_msgs/msg/SensorCombined")


class _Topics(Parameter):
    """A list of any length, unlike its default. One name may stand alone."""

    def check(self, value: object) -> Value:
        return self._list([value] if isinstance(value, str) else value, 0)


def _field_paths(stream: Stream) -> tuple[Parameter, ...]:
    """The defaults are a standard message with two names and a length, which `play` publishes."""
    name = stream.name
    return (
        Parameter(f"{name}.topic", "", f"Topic of {stream.title}. Empty for none."),
        MessageType(f"{name}.type", "geometry_msgs/msg/TransformStamped", "Its message type."),
        Parameter(f"{name}.distance_field", "transform.translation.x", "Path of the distance."),
        *(Parameter(f"{name}.{role}_field", path, f"Path of the id at {end} end, or `index`.")
          for role, path, end in zip(stream.ids, ("header.frame_id", "child_frame_id"),
                                     ("one", "the other"), strict=True)),
        *(replace(parameter, name=parameter.name.replace("range.", f"{name}."),
                  description=f"As `{parameter.name}`.") for parameter in _VALIDITY_AND_TIME),
    )


_VALIDITY_AND_TIME = (
    Parameter("range.valid_field", "", "Path of a validity flag or status code. Empty for none."),
    Parameter("range.valid_value", 1, "What `range.valid_field` holds in a good range; true is 1."),
    Parameter("range.stamp", "header", "Time of a range: `header`, `arrival`, or a field's path."),
    Parameter("range.stamp_scale", 1.0,
              "Factor from a numeric stamp field to seconds: 1e-6 for µs.", "", (1e-9, 1e3)),
)

TABLE: tuple[Parameter, ...] = (
    Parameter("imu.topic", "imu", "IMU topic."),
    MessageType("imu.type", IMU_TYPES[0],
                 "IMU message type. PX4's axes are turned to forward, left, up.",
                 choices=IMU_TYPES),
    Parameter("imu.stamp", "header",
              "Time of an IMU sample: its `header` (PX4's `timestamp`), or its `arrival`.",
              choices=("header", "arrival")),
    _Topics("range.topics", ("ranges",), "Range topics, all of one type.", texts=True),
    MessageType("range.type", "sensor_msgs/msg/Range", "Range message type."),
    Parameter("range.distance_field", "range",
              "Path of the distance. `[]` stands for every element, as in `ranges[].dist`."),
    Parameter("range.anchor_field", "header.frame_id",
              "Path of the anchor id; or `index`, the place in the array; or `topic`."),
    Parameter("range.anchor_ids", (),
              "Names for the anchors in order, when they go by `index` or `topic`.", texts=True),
    Parameter("range.tag_field", "", "Path of the tag id, or `topic`. Empty for a single tag."),
    *_VALIDITY_AND_TIME,
    *(parameter for stream in STREAMS.values() if stream.ids for parameter in _field_paths(stream)),
)
