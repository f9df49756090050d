"""The estimator's state as `diagnostic_msgs/DiagnosticStatus` fields."""

from collections.abc import Mapping, Sequence

from ...types import Landmark, Status
from .parts import Fields

OK, WARN, ERROR = b"\x00", b"\x01", b"\x02"


def diagnostic(node: str, part: str, level: bytes, message: str,
               values: Mapping[str, object]) -> Fields:
    return {
        "name": f"{node}: {part}", "hardware_id": node, "level": level, "message": message,
        "values": [{"key": key, "value": str(value)} for key, value in values.items()],
    }


def prefixed(prefix: str, values: Mapping[str, object]) -> dict[str, object]:
    return {f"{prefix}.{key}": value for key, value in values.items()}


def estimator_diagnostics(node: str, status: Status, landmarks: Sequence[Landmark]) -> list[Fields]:
    """One entry for the estimator, then one for each anchor."""
    level = {"converged": OK, "lost": ERROR}.get(status.state, WARN)
    entries = [diagnostic(node, "estimator", level, _explained(status.state, status.reason), {
        "state": status.state,
        "converged_at": "" if status.converged_at is None else f"{status.converged_at:.2f}",
        "anchors": len(landmarks),
        "reseeds": status.reseeds,
        "resets": status.resets,
        "gyro_bias": " ".join(f"{value:.5f}" for value in status.gyro_bias),
        "accel_bias": " ".join(f"{value:.4f}" for value in status.accel_bias),
        **prefixed("used", status.used),
        **prefixed("dropped", status.dropped),
        **prefixed("events", status.events),
        **prefixed("notice", status.notices),
    })]
    for landmark in landmarks:
        entries.append(diagnostic(
            node, f"anchor {landmark.anchor}", OK if landmark.state == "settled" else WARN,
            _explained(landmark.state, landmark.reason),
            {"state": landmark.state, "used": landmark.used, "rejected": landmark.rejected,
             "offset": f"{landmark.offset:.3f}"}))
    return entries


def _explained(state: str, reason: str) -> str:
    return f"{state}: {reason}" if reason else state
