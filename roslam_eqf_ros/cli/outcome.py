"""What `run` says of a finished run."""

from collections.abc import Mapping, Sequence

from ..analysis.fault_names import fault_name, input_name, radio_input, setup_faults
from ..faults import OUTLIER, FaultLog, excess_outliers, is_routine
from ..ids import list_ids
from ..parameters import Config
from ..types import Landmark, Status

_FEW = 0.05  # of a stream's samples


class QuietFaultLog(FaultLog):
    """Counts what every sensor does without a word. The outcome says if it was too much."""

    def drop(self, reason: str, message: str, count: int = 1) -> None:
        if is_routine(reason):
            self.dropped[reason] += count
            self.notices[reason] = message
        else:
            super().drop(reason, message, count)


def overrides(values: Mapping[str, object]) -> list[str]:
    """Parameters as `-p` takes them."""
    return [f"{name}:={list(value) if isinstance(value, tuple) else value}".replace(", ", ",")
            for name, value in values.items()]


def too_little_data(status: Status, config: Config) -> str | None:
    """What was missing and why, if the run could use next to nothing of an input that it needs."""
    for stream in (config["motion.source"], radio_input(status.used)):
        # Outliers reached the estimate, and a run that is lost in its map is worth a report.
        usable = status.used.get(stream, 0) + status.dropped.get(stream + OUTLIER, 0)
        lost = sum(count for reason, count in status.dropped.items()
                   if reason.startswith(f"{stream}_") and not is_routine(reason))
        if status.state == "waiting" or usable <= _FEW * lost:
            return "; ".join([f"too few usable {input_name(stream)}", *status.notices.values()])
    return None


def describe(status: Status, landmarks: Sequence[Landmark]) -> list[str]:
    mapped = sum(landmark.mapped for landmark in landmarks)
    inputs = [f"{count} {input_name(stream)}" for stream, count in status.used.items()
              if count or stream == radio_input(status.used)]
    lines = [
        f"Converged after {status.converged_at:.1f} s." if status.converged
        else f"Not converged ({status.state}): {status.reason}",
        f"{mapped} of {len(landmarks)} anchors mapped, from {_joined(inputs)}.",
    ]
    lines += [f"The set-up is wrong: {status.notices[key]}"
              for key in setup_faults(status.notices, status.cures)
              if status.notices[key] != status.reason]
    if status.cures:
        lines.append("Run it again with " + " ".join(f"-p {it}" for it in overrides(status.cures)))
    if status.unheard:
        lines.append(f"In the map, but never heard: {list_ids(status.unheard)}")
    if status.unmapped:
        lines.append(f"Heard, but not in the loaded map: {list_ids(status.unmapped)}")
    excess = excess_outliers(status.used, status.dropped)
    usual = [reason for reason in status.dropped if is_routine(reason) and reason not in excess]
    others = [reason for reason in status.dropped if reason not in usual]
    for title, reasons in (("Left out, as is usual", usual), ("Dropped", others)):
        if counts := [f"{fault_name(reason)} ({status.dropped[reason]})" for reason in reasons]:
            lines.append(f"{title}: {_joined(counts)}.")
    lines += [f"That is many outliers; the last: {status.notices.get(kind)}" for kind in excess]
    frames = status.events.get("fleet_frame", 0)
    for event, count in (("The clock stepped back", status.resets - frames),
                         ("It changed to another frame of the fleet", frames)):
        if count:
            times = "once" if count == 1 else f"{count} times"
            lines.append(f"{event} {times}. The results are those of the last part; "
                         "earlier paths are in trajectory_before_reset_*.tum.")
    return lines


def _joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
