"""`report.html`: one page, drawn from a result folder, that needs no network."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from plotly.offline import get_plotlyjs

from ...faults import excess_outliers, is_routine
from ...ids import in_order
from ...io.config import read_parameters
from ...io.files import PathLike, write_atomically
from ...io.maps import MAP_FILE, read_map
from ...io.results import SUMMARY_FILE
from ...parameters import PARAMETERS
from ...types import Landmark
from ..fault_names import fault_name, input_name, radio_input
from . import charts
from .fieldwork import tape_checks
from .history import SHOWN, Saved, read_history, read_json
from .markup import Page
from .plotting import TRUSTED, Comparison, state_name
from .scene import SIGMAS, scene
from .timeline import availability, timeline
from .words import judge

REPORT_FILE = "report.html"
MAX_ROWS = 48  # of the anchors' table
_UNITS = {"gyro_bias": "rad/s", "accel_bias": "m/s²", "range_offset": "m", "range_delay": "s"}


def write_report(folder: PathLike, comparison: Comparison | None = None) -> Path:
    """Draw the report of a result folder that holds a saved `History`. Returns its path."""
    folder = Path(folder)
    summary, history = read_json(folder / SUMMARY_FILE), read_history(folder)
    landmarks = _as_at_the_end(read_map(folder / MAP_FILE), summary["anchors"])
    parameters = read_parameters(folder / "params.yaml")

    page, name = Page(), summary.get("recording") or folder.resolve().name
    name = name.encode(errors="replace").decode()
    page.text("p", name, "recording")
    _add_verdict(page, summary, history, landmarks, comparison)
    page.charts(("From above", "Drag to zoom, double-click to undo, click the legend to hide a "
                 "part. An uncertainty that is wider than the site is not drawn."
                 + " A star is where to go next, for the anchor that it is joined to."
                 * any(not mark.mapped for mark in landmarks),
                 scene(history, landmarks, comparison, axes=2)))
    page.charts(("Timeline", "", timeline(history)))
    _add_progress(page, summary, history)
    page.text("h2", "Anchors")
    _add_anchors(page, summary, landmarks, comparison)
    _add_tape_checks(page, landmarks, parameters)
    page.charts(("In three dimensions", "Drag to turn, scroll to zoom.",
                 scene(history, landmarks, comparison, axes=3)))
    reliable = {mark.anchor for mark in landmarks if mark.mapped and summary["state"] in TRUSTED}
    _add_charts(page, summary, history, comparison, reliable)
    _add_inputs(page, summary)
    _add_faults(page, summary)
    _add_parameters(page, parameters)

    template = Template(Path(__file__).with_name("report_template.html").read_text("utf-8"))
    with write_atomically(folder / REPORT_FILE) as file:
        file.write(template.substitute(
            title=escape(f"{name}: roslam-eqf report"),
            body="".join(page.parts),
            plotly=get_plotlyjs(),
            # With no "<" left, no text can end the script.
            figures=json.dumps(page.figures, separators=(",", ":")).replace("<", "\\u003c")))
    return folder / REPORT_FILE


def _as_at_the_end(saved: Iterable[Landmark], anchors: Mapping[str, Any]) -> list[Landmark]:
    """With the summary's states. The map file also calls an anchor settled that was blocked at the
    end, or never heard, since its place is known."""
    marks = {}
    for mark in saved:
        if anchor := anchors.get(mark.anchor):
            marks[mark.anchor] = replace(mark, state=anchor["state"],
                                         unconfirmed=mark.mapped and anchor["state"] != "settled")
    return [marks[name] for name in in_order(marks)]


def _add_verdict(page: Page, summary: dict[str, Any], history: Saved,
                 landmarks: Sequence[Landmark], comparison: Comparison | None) -> None:
    verdict = judge(summary, history)
    page.open("header", verdict.tone)
    page.text("h1", verdict.headline)
    page.text("p", verdict.explanation)
    page.open("ul")
    for advice in verdict.advice:
        page.text("li", advice)
    page.close("ul")
    page.close("header")

    settled = sum(mark.state == "settled" for mark in landmarks)
    radio = radio_input(summary["used"])
    figures = {
        "Length": f"{history['path'][-1][0]:.0f} s" if history["path"] else "no odometry",
        "Anchors settled": f"{settled} of {len(landmarks)}",
        "Ranges used" if radio == "range" else "Differences used":
            f"{summary['used'].get(radio, 0):,}",
        "Samples dropped": f"{sum(summary['dropped'].values()):,}",
        "Re-seeds": summary["reseeds"],
    }
    if unconfirmed := sum(mark.unconfirmed for mark in landmarks):
        figures["Anchors settled"] += f", and {unconfirmed} unconfirmed"
    if comparison:
        score = comparison.score
        figures |= {"Path RMSE, whole": f"{score.whole:.2f} m",
                    "Path RMSE, last 40 %": f"{score.last40:.2f} m"}
        if score.anchor_errors:
            figures["Map error"] = f"{score.map:.2f} ± {score.map_std:.2f} m"
    page.open("dl")
    for name, value in figures.items():
        page.open("div")
        page.text("dt", name)
        page.text("dd", value)
        page.close("div")
    page.close("dl")


def _add_progress(page: Page, summary: dict[str, Any], history: Saved) -> None:
    if "reasons" not in history:  # an older result
        return
    page.text("h2", "Progress")
    page.charts(("", "An anchor is found once it is heard or loaded, located once its bearing is "
                 "known, and mapped once its place can be relied on.", charts.progress(history)))
    if not summary["converged"]:
        rows = [(t, state_name(state), reason) for t, state, reason in history["reasons"]]
        page.table(["From (s)", "State", "What it said"], rows, prose=2)


def _metres(value: float | None) -> str:
    return "" if value is None else f"{round(value, 2) + 0.0:.2f}"  # no "-0.00"


def _add_anchors(page: Page, summary: dict[str, Any], landmarks: Sequence[Landmark],
                 comparison: Comparison | None) -> None:
    errors = comparison.score.anchor_errors if comparison else {}
    rows, anchors = [], summary["anchors"]
    if len(landmarks) > MAX_ROWS:
        page.text("p", f"The {SHOWN} most doubtful of {len(landmarks)}. All are in {MAP_FILE}.",
                  "note")
        landmarks = sorted(landmarks, key=lambda mark: (
            not anchors[mark.anchor].get("fault"), mark.state == "settled",
            -(anchors[mark.anchor]["sigma"] or 0)))[:SHOWN]
    for mark in landmarks:
        anchor = anchors[mark.anchor]
        lengths = [*mark.position, *(mark.sigmas or (None, None)), mark.offset]
        lengths += [errors.get(mark.anchor)] if errors else []
        state = mark.state.replace("_", " ")
        if anchor["reason"] not in ("", summary["reason"], anchor.get("fault")):
            state += f": {anchor['reason']}"
        state += f"; left out: {anchor['fault']}" if anchor.get("fault") else ""
        state += "; the saved map keeps it as settled" * mark.unconfirmed
        rows.append([mark.anchor, state, *map(_metres, lengths), anchor["used"],
                     anchor["rejected"]])
    headings = ["Anchor", "State", "x (m)", "y (m)", "z (m)", "σ horizontal (m)",
                "σ vertical (m)", "Range offset (m)", *["Error (m)"] * bool(errors),
                "Used", "Rejected"]
    page.table(headings, rows, numbers=range(2, len(headings)), prose=1)


def _add_tape_checks(page: Page, landmarks: Sequence[Landmark], values: Mapping[str, Any]) -> None:
    survey_sigma = values.get("map.survey_sigma", PARAMETERS["map.survey_sigma"].default)
    if checks := tape_checks(landmarks, survey_sigma):
        page.text("h2", "Check with a tape")
        page.text("p", "Measure in a straight line, from antenna to antenna. If all are off by the "
                  "same share, the ranges are off in scale.", "note")
        page.table(["From", "To", "Distance (m)", f"Should agree within (m), {SIGMAS}σ"],
                   [(one, other, _metres(distance), _metres(SIGMAS * sigma))
                    for one, other, distance, sigma in checks], numbers=(2, 3))


def _add_charts(page: Page, summary: dict[str, Any], history: Saved,
                comparison: Comparison | None, reliable: Collection[str]) -> None:
    anchors, many = history["anchors"], len(summary["anchors"]) > SHOWN
    shown = in_order(sorted(anchors, key=lambda name: -len(anchors[name]["rejected"]))[:SHOWN])
    page.text("h2", "Convergence")
    page.text("p", "Shading is the state, as in the timeline. A dotted line is a re-seed, at which "
              "the estimate may jump." + f" A sample of {SHOWN} anchors is drawn." * many, "note")
    note = ("Each anchor's distance from the true anchor." if comparison and comparison.anchors
            else "Each settled anchor's distance from its final estimate, which is not its error.")
    convergence = charts.anchor_convergence(history, comparison, reliable)
    page.charts(
        *[("Anchor convergence", note, convergence)] * bool(convergence["data"]),
        ("Anchor uncertainty", "The distance by which each anchor is likely to be off (1σ).",
         charts.anchor_uncertainty(history)),
        ("Vehicle position", "The uncertainty that was published with the odometry.",
         charts.position_uncertainty(history, comparison)),
        ("Innovation consistency", "Above the green band the noise parameters are too small; "
         "below it, too large.", charts.consistency(history)))
    page.text("h2", "Ranges")
    page.charts(("Residuals by anchor", "Measured less predicted, for a sample of the ranges. Red "
                 "crosses were rejected; those beyond the scale sit on its edge."
                 + " A difference of distance is shown at both of its anchors."
                 * ("tdoa" in summary["used"])
                 + f" These are the {SHOWN} anchors with most rejected." * many,
                 charts.residuals(history, shown)))
    if summary["used"].get("imu"):
        page.text("h2", "IMU biases")
        page.charts(("Gyroscope", "", charts.bias(history, "gyro_bias", "rad/s")),
                    ("Accelerometer", "", charts.bias(history, "accel_bias", "m/s²")))
    page.text("h2", "Data")
    page.charts(("Gaps", "The longest silences of each stream. For anchors, those over 1 s.",
                 availability(history, shown)),
                ("Rejected ranges", "A burst means an obstruction, a moved anchor or a lost pose.",
                 charts.rejections(history)))


def _add_inputs(page: Page, summary: dict[str, Any]) -> None:
    page.table(["Input", "Used"], [(input_name(name), f"{count:,}")
                                   for name, count in summary["used"].items() if count])
    if calibration := summary.get("calibration"):
        page.table(["Calibration", "Last estimate"], [
            (name.replace("_", " ") + (f" ({_UNITS[name]})" if name in _UNITS else ""),
             ", ".join("?" if value is None else f"{value:.4g}" for value in values))
            for name, values in calibration.items()], prose=1)


def _add_faults(page: Page, summary: dict[str, Any]) -> None:
    excess = excess_outliers(summary["used"], summary["dropped"])
    rows = [(fault_name(kind), count,
             effect + ", as is usual" * (is_routine(kind) and kind not in excess),
             summary["notices"].get(kind, ""))
            for key, effect in (("dropped", "dropped"), ("events", "noted"))
            for kind, count in summary[key].items() if count]
    if rows:
        page.table(["Kind", "Count", "Effect", "Latest message"], rows, numbers=[1], prose=3)
    else:
        page.text("p", "No sample was dropped, and no fault was seen.")


def _add_parameters(page: Page, values: Mapping[str, Any]) -> None:
    def add_table(names: Iterable[str]) -> None:
        page.table(["Parameter", "Value", "Meaning"], [
            (name, f"{json.dumps(values[name], ensure_ascii=False)} {PARAMETERS[name].unit}",
             PARAMETERS[name].description.replace("`", "")) for name in names], prose=2)

    page.text("h2", "Parameters")
    changed = [name for name, value in values.items() if value != PARAMETERS[name].default]
    if changed:
        add_table(changed)
    page.open("details")
    page.text("summary", f"{len(values) - len(changed)} parameters at their defaults")
    add_table(name for name in values if name not in changed)
    page.close("details")
