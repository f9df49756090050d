"""The history of a run, and the report that is drawn from it."""

import html
import json
import os
import pickle
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from roslam_eqf_ros.analysis.report import charts
from roslam_eqf_ros.analysis.report.history import MAX_ANCHORS, History, read_history
from roslam_eqf_ros.analysis.report.page import write_report
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.cli import main
from roslam_eqf_ros.io.results import ResultWriter
from roslam_eqf_ros.parameters import Config
from roslam_eqf_ros.types import Landmark, Odometry, Residual, Status

MARKUP = ["</script><img src=x>", "<a href=x>link</a>", "<!--<script>", "$body & %{x}", "0123"]
CONVERGED = Status("converged", "", 12.0, 1, 0, {"imu": 1, "range": 1}, {}, {}, {}, (0, 0, 0),
                   (0, 0, 0))


class Script:
    """Stands in for the estimator, so that an hour passes in a moment."""

    def __init__(self, status=CONVERGED, anchors=8):
        self.resets, self._status = 0, status
        self._marks = [Landmark(str(n), np.array([n, 1.0, 2.0]), 0.01 * np.eye(3))
                       for n in range(anchors)]

    def status(self):
        return self._status

    def landmarks(self):
        return self._marks

    def play(self, history, times, scatter=1.0):
        for t in times:
            stamp = round(t * 1e9)
            history.add_odometry(Odometry(stamp, (np.sin(t), np.cos(t), t / 99), (0, 0, 0, 1),
                                          (0, 0, 0), (0, 0, 0), np.eye(6), np.eye(6)), self)
            history.add_residuals([Residual(stamp, mark.anchor, 0.2 * scatter, 0.04, True)
                                   for mark in self._marks])
        return history

    def report(self, folder, history):
        with ResultWriter(folder, Config({"range.sigma": 0.37})) as results:
            results.finish(self._status, self._marks)
        history.save(folder)
        return write_report(folder).read_text("utf-8")


def words(page):
    """What the page says outside its scripts."""
    body = page[page.index("<body>"):page.index("<script>")]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def figures(page):
    return json.loads(re.search(r"^const figures = (.*);$", page, re.MULTILINE)[1])


@pytest.fixture(scope="module")
def real_report(tmp_path_factory):
    """A short run whose anchor ids are markup, with the truth added by evaluate."""
    folder = tmp_path_factory.mktemp("report")
    flight = simulate(Scenario(pattern="carried", seconds=6, rest=0, size=6, imu_rate=50,
                               anchors=len(MARKUP)))
    replace(flight, range_anchors=np.array(MARKUP)[flight.range_anchors.astype(int) - 1],
            anchors=dict(zip(MARKUP, flight.anchors.values(), strict=True))).write(folder / "in")
    assert main(["run", str(folder / "in"), "--out", str(folder / "out"), "--config", "paper"]) == 0
    assert "True path" not in (folder / "out" / "report.html").read_text("utf-8")
    assert main(["evaluate", str(folder / "out"), "--truth", str(folder / "in")]) == 0
    return folder / "out" / "report.html"


def test_evaluate_puts_the_truth_into_the_report(real_report):
    page = real_report.read_text("utf-8")
    assert words(page).startswith("Not settled The map search is off")
    assert "Map error" in words(page)
    assert {"True path", "True anchor"} <= {trace["name"] for trace in figures(page)[0]["data"]}
    assert all(name in words(page) for name in MARKUP)


def test_the_report_renders_offline_and_ids_stay_text(real_report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("needs chromium or google-chrome on PATH")
    done = subprocess.run(
        [browser, "--headless", "--enable-unsafe-swiftshader", "--enable-logging=stderr",
         "--disable-background-networking", "--disable-component-update", "--no-first-run",
         *["--no-sandbox"] * (os.geteuid() == 0), f"--user-data-dir={tmp_path}",
         "--virtual-time-budget=5000", "--dump-dom", real_report.as_uri()],
        capture_output=True, text=True, timeout=300, check=True)
    assert not re.search(r"CONSOLE.*(Uncaught|Content Security Policy)", done.stderr)
    drawn = done.stdout[done.stdout.index("<body"):done.stdout.index("<noscript>")]
    assert f'data-drawn="{drawn.count("<figure>")}"' in drawn
    assert "<canvas" in drawn and "WebGL is not supported" not in drawn
    assert all('class="trace ' in figure for figure in drawn.split("<figure>")[2:])
    bare = re.sub(r'="[^"]*"', "", drawn)
    assert not re.search(r"<(img|a|script)\b", bare)
    labels = [html.unescape(text) for text in re.findall(r"<text [^>]*>([^<]*)</text>", bare)]
    assert all(labels.count(name) >= 3 for name in MARKUP)


def test_an_hour_is_as_light_as_a_quarter(tmp_path):
    script = Script()
    history = script.play(History(), np.arange(0, 900, 0.2))
    early = len(pickle.dumps(history))
    script.play(history, np.arange(900, 3600, 0.2))
    assert len(pickle.dumps(history)) < 2 * early  # thinning halves, and then it fills again
    page = script.report(tmp_path, history)
    assert len(json.dumps(figures(page))) < 500_000
    times = np.array(read_history(tmp_path)["path"])[:, 0]
    assert (times[0], times[-1]) == (0, 3599.8)
    assert np.diff(times).max() < 2


def test_gaps_survive_thinning_and_the_usual_rhythm_is_no_gap(tmp_path):
    times = np.arange(0, 450, 0.1)
    Script().play(History(), times[(times < 99.95) | (times > 109.85)]).save(tmp_path)
    history = read_history(tmp_path)
    assert charts.find_gaps(history["odometry"], 0).tolist() == [[99.9, 10.0]]
    assert charts.find_gaps(history["anchors"]["3"], 1).tolist() == [[99.9, 10.0]]


def test_a_reset_starts_the_history_afresh(tmp_path):
    script = Script()
    history = script.play(History(), np.arange(100, 120, 0.1))
    script.resets = 1
    script.play(history, np.arange(50, 55.05, 0.1)).save(tmp_path)
    saved = read_history(tmp_path)
    assert (saved["origin"], saved["odometry"]["span"]) == (50 * 10**9, [0, 5])


def test_stray_ids_do_not_crowd_out_real_anchors(tmp_path):
    history = Script().play(History(), [0, 0.1])
    history.add_residuals([Residual(10**8, f"stray{n}", 0, 1, False) for n in range(1000)])
    history.save(tmp_path)
    anchors = read_history(tmp_path)["anchors"]
    assert len(anchors) == MAX_ANCHORS and "0" in anchors


@pytest.mark.parametrize("changes, scatter, opening", [
    ({}, 1, r"Settled after 12 s [^:]*may jump\. Length"),
    ({}, 3, r"Settled after 12 s .* scatter 3\.0 times .* roslam-eqf tune"),
    ({"state": "searching", "reason": "no vertical motion yet", "converged_at": None}, 3,
     r"Not settled No vertical motion yet\. Do not rely on this path or map\. Length"),
    ({"state": "lost", "reason": "no ranges"}, 1, r"Lost No ranges\. .* had settled after 12 s"),
    ({"events": {"imu_gap": 2}, "notices": {"imu_gap": "no <IMU>"}}, 1,
     r"Settled .* had faults.* imu_gap 2 noted no <IMU>"),
])
def test_the_report_opens_with_a_verdict(tmp_path, changes, scatter, opening):
    script = Script(replace(CONVERGED, **changes))
    page = script.report(tmp_path, script.play(History(), np.arange(0, 20, 0.1), scatter))
    assert re.match(opening, words(page))
    assert "range.sigma 0.37 m" in words(page)


@pytest.mark.parametrize("times, anchors", [([], 0), ([], 8), ([1.0], 0), ([1.0], 1)])
def test_a_run_with_next_to_nothing_still_has_a_report(tmp_path, times, anchors):
    script = Script(replace(CONVERGED, state="searching", reason="why", converged_at=None), anchors)
    page = script.report(tmp_path, script.play(History(), times))
    assert words(page).startswith("Not settled Why.")
