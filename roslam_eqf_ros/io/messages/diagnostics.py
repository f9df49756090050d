"""The estimator's state as `diagnostic_msgs/DiagnosticStatus` fields."""

from collections.abc import Mapping, Sequence

from ...types import Landmark, Status
from ..config import format_value
from .changes import SMALL_MAP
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


def estimator_diagnostic(node: str, status: Status, anchors: int) -> Fields:
    level = {"converged": OK, "lost": ERROR}.get(status.state, WARN)
    return diagnostic(node, "estimator", level, _explained(status.state, status.reason), {
        "state": status.state,
        "converged_at": "" if status.converged_at is None else f"{status.converged_at:.2f}",
        "anchors": anchors,
        "reseeds": status.reseeds,
        "resets": status.resets,
        "jumps": status.jumps,
        **_apart("sigma", status.sigmas),
        **_apart("bound", status.bounds),
        "unheard": _listed(status.unheard),
        "unmapped": _listed(status.unmapped),
        "gyro_bias": " ".join(f"{value:.5f}" for value in status.gyro_bias),
        "accel_bias": " ".join(f"{value:.4f}" for value in status.accel_bias),
        **{f"calibration.{name}": " ".join(f"{value:.5g}" for value in values)
           for name, values in status.calibration.items()},
        **{f"cure.{name}": format_value(value) for name, value in status.cures.items()},
        **prefixed("used", status.used),
        **prefixed("dropped", status.dropped),
        **prefixed("events", status.events),
        **prefixed("notice", status.notices),
    })


def anchor_diagnostic(node: str, landmark: Landmark) -> Fields:
    is_well = landmark.state == "settled" and not landmark.fault
    return diagnostic(
        node, f"anchor {landmark.anchor}", OK if is_well else WARN,
        _explained(landmark.state, landmark.fault, landmark.reason),
        {"state": landmark.state, "used": landmark.used, "rejected": landmark.rejected,
         "offset": f"{landmark.offset:.3f}", "fault": landmark.fault})


def diagnosed(landmark: Landmark) -> object:
    """What is worth a new entry. The offsets of a whole map creep with every refinement."""
    return (landmark.state, landmark.reason, landmark.fault, landmark.used, landmark.rejected,
            round(landmark.offset, 2))


def _apart(name: str, lengths: tuple[float, float] | None) -> dict[str, str]:
    horizontal, vertical = [f"{length:.3f}" for length in lengths or ()] or ("", "")
    return {f"{name}.horizontal": horizontal, f"{name}.vertical": vertical}


def _explained(state: str, *reasons: str) -> str:
    reason = "; ".join(dict.fromkeys(filter(None, reasons)))
    return f"{state}: {reason}" if reason else state


def _listed(ids: Sequence[str]) -> str:
    more = f" and {len(ids) - SMALL_MAP} more" if len(ids) > SMALL_MAP else ""
    return ", ".join(ids[:SMALL_MAP]) + more
