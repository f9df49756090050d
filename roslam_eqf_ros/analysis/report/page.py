"""`report.html`: one page, drawn from a result folder, that needs no network."""

import json
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from plotly.offline import get_plotlyjs

from ...io.config import read_parameters
from ...io.files import PathLike, write_atomically
from ...io.maps import MAP_FILE, read_map
from ...io.results import SUMMARY_FILE
from ...parameters import PARAMETERS
from ...types import Landmark
from . import charts
from .history import Saved, read_history, read_json
from .plotting import Comparison, Figure
from .scene import scene
from .verdict import judge

REPORT_FILE = "report.html"


class _Page:
    """Builds the body. All text passes through `escape` here, and nowhere else is HTML made."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.figures: list[Figure] = []

    def open(self, tag: str, style: str = "") -> None:
        self.parts.append(f'<{tag} class="{style}">' if style else f"<{tag}>")

    def close(self, tag: str) -> None:
        self.parts.append(f"</{tag}>\n")

    def text(self, tag: str, text: object, style: str = "") -> None:
        self.open(tag, style)
        self.parts.append(escape(str(text)))
        self.close(tag)

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[object]],
              numbers: Sequence[int] = ()) -> None:
        self.open("table")
        for number, row in enumerate([headings, *rows]):
            self.open("tr")
            for column, cell in enumerate(row):
                self.text("td" if number else "th", cell, "number" * (column in numbers))
            self.close("tr")
        self.close("table")

    def charts(self, *captioned: tuple[str, str, Figure]) -> None:
        self.open("div", "charts")
        for title, note, figure in captioned:
            self.parts.append(
                f'<figure><figcaption class="note"><b>{escape(title)}</b>{escape(note)}'
                f'</figcaption><div id="figure-{len(self.figures)}"></div></figure>')
            self.figures.append(figure)
        self.close("div")


def write_report(folder: PathLike, comparison: Comparison | None = None) -> Path:
    """Draw the report of a result folder that holds a saved `History`. Returns its path."""
    folder = Path(folder)
    summary, history = read_json(folder / SUMMARY_FILE), read_history(folder)
    landmarks = sorted(read_map(folder / MAP_FILE), key=lambda mark: mark.anchor)

    page = _Page()
    _add_verdict(page, summary, history, comparison)
    page.text("h2", "Path and map")
    page.charts(("", "Drag to turn, scroll to zoom, click the legend to hide a part.",
                 scene(history, landmarks, comparison)))
    _add_anchors(page, summary, landmarks, comparison)
    _add_charts(page, history, comparison)
    _add_faults(page, summary)
    _add_parameters(page, read_parameters(folder / "params.yaml"))

    template = Template(Path(__file__).with_name("report_template.html").read_text("utf-8"))
    with write_atomically(folder / REPORT_FILE) as file:
        file.write(template.substitute(
            title=escape(f"{folder.resolve().name}: roslam-eqf report".encode(errors="replace")
                         .decode()),
            body="".join(page.parts),
            plotly=get_plotlyjs(),
            # With no "<" left, no text can end the script.
            figures=json.dumps(page.figures, separators=(",", ":")).replace("<", "\\u003c")))
    return folder / REPORT_FILE


def _add_verdict(page: _Page, summary: dict[str, Any], history: Saved,
                 comparison: Comparison | None) -> None:
    verdict = judge(summary, history)
    page.open("header", "settled" * summary["converged"])
    page.text("h1", verdict.headline)
    page.text("p", verdict.explanation)
    page.open("ul")
    for advice in verdict.advice:
        page.text("li", advice)
    page.close("ul")
    page.close("header")

    states = [anchor["state"] for anchor in summary["anchors"].values()]
    figures = {
        "Length": f"{history['path'][-1][0]:.0f} s" if history["path"] else "no odometry",
        "Anchors settled": f"{states.count('settled')} of {len(states)}",
        "Ranges used": f"{summary['used'].get('range', 0):,}",
        "Samples dropped": f"{sum(summary['dropped'].values()):,}",
        "Re-seeds": summary["reseeds"],
    }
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


def _metres(value: float | None) -> str:
    return "" if value is None else f"{round(value, 2) + 0.0:.2f}"  # no "-0.00"


def _add_anchors(page: _Page, summary: dict[str, Any], landmarks: Sequence[Landmark],
                 comparison: Comparison | None) -> None:
    errors = comparison.score.anchor_errors if comparison else {}
    rows = []
    for mark in landmarks:
        anchor = summary["anchors"][mark.anchor]
        lengths = [*mark.position, anchor["sigma"], mark.offset]
        lengths += [errors.get(mark.anchor)] if errors else []
        state = f"not settled: {anchor['reason']}" if anchor["reason"] else mark.state
        rows.append([mark.anchor, state, *map(_metres, lengths), anchor["used"],
                     anchor["rejected"]])
    headings = ["Anchor", "State", "x (m)", "y (m)", "z (m)", "σ (m)", "Range offset (m)",
                *["Error (m)"] * bool(errors), "Used", "Rejected"]
    page.table(headings, rows, numbers=range(2, len(headings)))


def _add_charts(page: _Page, history: Saved, comparison: Comparison | None) -> None:
    page.text("h2", "Convergence")
    page.text("p", "Amber: not settled. Dotted line: a re-seed, at which the estimate may jump. "
              "Drag to zoom, double-click to undo.", "note")
    goal = "the true anchor" if comparison and comparison.anchors else "its final estimate"
    page.charts(
        ("Anchor convergence", f"Each anchor's distance from {goal}.",
         charts.anchor_convergence(history, comparison)),
        ("Anchor uncertainty", "The distance by which each anchor is likely to be off (1σ).",
         charts.anchor_uncertainty(history)),
        ("Vehicle position", "The uncertainty that was published with the odometry.",
         charts.position_uncertainty(history, comparison)),
        ("Innovation consistency", "Above the green band the noise parameters are too small; "
         "below it, too large.", charts.consistency(history)))
    page.text("h2", "Ranges")
    page.charts(("Residuals by anchor", "Measured less predicted, for a sample of the ranges. Red "
                 "crosses were rejected; those beyond the scale sit on its edge.",
                 charts.residuals(history)))
    page.text("h2", "IMU biases")
    page.charts(("Gyroscope", "", charts.bias(history, "gyro_bias", "rad/s")),
                ("Accelerometer", "", charts.bias(history, "accel_bias", "m/s²")))
    page.text("h2", "Data")
    page.charts(("Gaps", "The longest silences of each stream. For anchors, those over 1 s.",
                 charts.availability(history)),
                ("Rejected ranges", "A burst means an obstruction, a moved anchor or a lost pose.",
                 charts.rejections(history)))


def _add_faults(page: _Page, summary: dict[str, Any]) -> None:
    rows = [(kind, count, effect, summary["notices"].get(kind, ""))
            for key, effect in (("dropped", "dropped"), ("events", "noted"))
            for kind, count in summary[key].items() if count]
    if rows:
        page.table(["Fault", "Count", "Effect", "Latest message"], rows, numbers=[1])
    else:
        page.text("p", "No sample was dropped, and no fault was seen.")


def _add_parameters(page: _Page, values: Mapping[str, Any]) -> None:
    def add_table(names: Iterable[str]) -> None:
        page.table(["Parameter", "Value", "Meaning"], [
            (name, f"{json.dumps(values[name], ensure_ascii=False)} {PARAMETERS[name].unit}",
             PARAMETERS[name].description.replace("`", "")) for name in names])

    page.text("h2", "Parameters")
    changed = [name for name, value in values.items() if value != PARAMETERS[name].default]
    if changed:
        add_table(changed)
    page.open("details")
    page.text("summary", f"{len(values) - len(changed)} parameters at their defaults")
    add_table(name for name in values if name not in changed)
    page.close("details")
