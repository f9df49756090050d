"""The history of a run, and the report that is drawn from it."""

import html
import json
import os
import pickle
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from roslam_eqf_ros.analysis.report.history import MAX_ANCHORS, SHOWN, History, read_history
from roslam_eqf_ros.analysis.report.page import write_report
from roslam_eqf_ros.analysis.report.timeline import find_gaps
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

    def landmarks(self, joint=True):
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


def opening(page):
    """The words after the recording's name."""
    return words(re.sub(r'<p class="recording">.*?</p>', "", page, count=1))


def traces(figure):
    return {trace["name"]: trace for trace in figure["data"]}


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
    assert opening(page).startswith("Did not converge The map search is off")
    assert "Map error" in words(page) and words(page).startswith("in ")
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
    assert all('class="trace ' in figure or "<canvas" in figure
               for figure in drawn.split("<figure>")[1:])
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
    assert find_gaps(history["odometry"], 0).tolist() == [[99.9, 10.0]]
    assert find_gaps(history["anchors"]["3"], 1).tolist() == [[99.9, 10.0]]


def test_a_reset_starts_the_history_afresh(tmp_path):
    script = Script()
    history = script.play(History(), np.arange(100, 120, 0.1))
    script.resets = 1
    script.play(history, np.arange(50, 55.05, 0.1)).save(tmp_path)
    saved = read_history(tmp_path)
    assert (saved["origin"], saved["odometry"]["span"]) == (50 * 10**9, [0, 5])


def test_stray_ids_do_not_crowd_out_real_anchors(tmp_path):
    history = Script().play(History(), [0, 0.1])
    history.add_residuals([Residual(10**8, f"stray{n}", 0, 1, False)
                           for n in range(MAX_ANCHORS + 50)])
    history.save(tmp_path)
    anchors = read_history(tmp_path)["anchors"]
    assert len(anchors) == SHOWN and "0" in anchors


@pytest.mark.parametrize("changes, scatter, start", [
    ({}, 1, r"Converged after 12 s [^:]*may jump\. Length"),
    ({}, 3, r"Converged after 12 s .* scatter 3\.0 times .* roslam-eqf tune"),
    ({"state": "searching", "reason": "no vertical motion yet", "converged_at": None}, 3,
     r"Did not converge No vertical motion yet\. Do not rely on this path or map\. Length"),
    ({"state": "tracking", "reason": "the heading is from the compass"}, 1,
     r"The position is good, but the heading is untested The heading is from the compass\. Rely"),
    ({"state": "lost", "reason": "no ranges"}, 1,
     r"The pose was lost at the end No ranges\. .* had converged after 12 s"),
    ({"events": {"imu_gap": 2}, "notices": {"imu_gap": "no <IMU>"}}, 1,
     r"Converged [^<]*may jump\. Length.* gaps in the IMU samples 2 noted no <IMU>"),
    ({"resets": 1, "events": {"fleet_frame": 1}, "notices": {"fleet_frame": "jumped"}}, 1,
     r"Converged [^<]*may jump\. The vehicle joined the fleet.* such jump\. Length"),
    ({"dropped": {"range_repeated": 900}}, 1, r"Converged [^:]*may jump\. Length"),
    ({"state": "searching", "reason": "why", "events": {"assumed_imu": 1},
      "notices": {"assumed_imu": "in ms"}}, 1,
     r"Did not converge .* 12 s\. Length.* how imu.csv was read 1 noted, as is usual"),
    ({"dropped": {"gnss_outlier": 9}, "notices": {"gnss_outlier": "bad fixes"}}, 1,
     r"Converged .*may jump\. Bad fixes\. Length"),
    ({"dropped": {"range_late": 900}, "notices": {"range_late": "too late"}}, 1,
     r"Converged .*may jump\. Too late\. Length"),
    ({"state": "searching", "reason": "no fit", "events": {"frozen": 1}, "unheard": ("7", "9"),
      "notices": {"frozen": "the IMU is frozen"}, "cures": {"imu.accel_scale": 9.81}}, 1,
     r"Did not converge No fit.* Set imu.accel_scale to 9.81\..* heard: 7, 9\. The IMU is frozen"),
    ({"events": {"imu_turned": 1}, "cures": {"imu.mount_rpy": [0, 0, 90]},
      "notices": {"imu_turned": "the heading is off: set imu.mount_rpy to 90"}}, 1,
     r"The set-up is wrong Converged after 12 s.*: The heading is off: set imu.mount_rpy to 90\. "
     "Length"),
    ({"events": {"range_bursts": 1}, "notices": {"range_bursts": "stamp them"}}, 1,
     r"The set-up is wrong .*: Stamp them\. Length"),
])
def test_the_report_opens_with_a_verdict(tmp_path, changes, scatter, start):
    script = Script(replace(CONVERGED, **changes))
    page = script.report(tmp_path, script.play(History(), np.arange(0, 20, 0.1), scatter))
    assert re.match(start, opening(page))
    assert "range.sigma 0.37 m" in words(page)
    assert ('<header class="converged">' in page) == start.startswith("Converged")


@pytest.mark.parametrize("times, anchors", [([], 0), ([], 8), ([1.0], 0), ([1.0], 1)])
def test_a_run_with_next_to_nothing_still_has_a_report(tmp_path, times, anchors):
    script = Script(replace(CONVERGED, state="searching", reason="why", converged_at=None), anchors)
    page = script.report(tmp_path, script.play(History(), times))
    assert opening(page).startswith("Did not converge Why.")


def test_the_timeline_has_states_faults_blocked_anchors_and_inputs(tmp_path):
    script, history = Script(), History()
    sound, (first, *others) = script._marks, script._marks
    for start, changes, marks in [
            (0, {"state": "searching", "reason": "too little motion"}, sound),
            (10, {"used": {"odometry": 5}}, [replace(first, fault="blocked"), *others]),
            (20, {"state": "lost", "reason": "no ranges", "events": {"imu_gap": 1}}, sound)]:
        script._status, script._marks = replace(CONVERGED, **changes), marks
        script.play(history, np.arange(start, start + 10, 0.25))
    page = script.report(tmp_path, history)
    above, timeline = figures(page)[:2]
    bars = traces(timeline)
    assert {name: bar["base"] for name, bar in bars.items() if name != "input in use"} == {
        "searching": [0], "converged": [10], "lost": [20], "fault": [19.5],
        "ranges left out": [9.5]}
    assert bars["ranges left out"]["x"] == [10]
    assert {"gaps in the IMU samples", "anchor 0", "odometry readings"} <= set(
        timeline["layout"]["yaxis"]["ticktext"])
    assert len({traces(above)[f"Path, {state}"]["line"]["color"]
                for state in ("searching", "converged", "lost")}) == 3
    assert "0.0 searching too little motion 10.0 converged 20.0 lost no ranges" in words(page)


@pytest.mark.parametrize("state", ["converged", "tracking", "searching", "lost"])
def test_only_a_reliable_anchor_is_drawn_converging_on_its_own_estimate(tmp_path, state):
    script = Script(replace(CONVERGED, state=state), anchors=2)
    script._marks[1] = replace(script._marks[1], state="unsettled")
    page = script.report(tmp_path, script.play(History(), [0, 1]))
    drawn = re.search(r'Anchor convergence.*?id="figure-(\d+)"', page[:page.index("<script>")])
    names = list(traces(figures(page)[int(drawn[1])])) if drawn else []
    assert names == ["0"] * (state in ("converged", "tracking"))


@pytest.mark.parametrize("variance", [0, 0.01, 1e9])
def test_every_logarithmic_axis_has_ticks_around_its_data(tmp_path, variance):
    script = Script(anchors=1)
    script._marks = [replace(script._marks[0], covariance=variance * np.eye(3))]
    drawn = figures(script.report(tmp_path, script.play(History(), np.arange(0, 5, 0.1))))
    charts = [one for one in drawn if one["layout"].get("yaxis", {}).get("type") == "log"]
    assert len(charts) == 4
    for chart in charts:
        axis = chart["layout"]["yaxis"]
        low, high = 10 ** np.array(axis["range"])
        assert sum(low < tick < high for tick in axis["tickvals"]) >= 2
        assert all(low < y < high for trace in chart["data"] for y in trace["y"])


def test_an_anchor_has_the_state_that_the_summary_gives_it(tmp_path):
    script = Script(anchors=3)
    script._marks[0] = replace(script._marks[0], state="unsettled", unconfirmed=True,
                               reason="not heard yet")
    page = script.report(tmp_path, script.play(History(), [0, 1]))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["anchors"]["0"]["state"] == "unsettled"
    assert "0 unsettled: not heard yet; the saved map keeps it as settled" in words(page)
    assert "Anchors settled 2 of 3, and 1 unconfirmed" in words(page)
    assert traces(figures(page)[0])["Unsettled anchor"]["hovertext"] == ["0"]


def test_uncertainty_is_drawn_closed(tmp_path):
    script = Script(anchors=1)
    drawn = figures(script.report(tmp_path, script.play(History(), [0, 1])))
    ellipse, ellipsoid = (trace for figure in drawn for trace in figure["data"]
                          if trace["name"].startswith("Its uncertainty"))
    assert (ellipse["x"][0], ellipse["y"][0]) == (ellipse["x"][-2], ellipse["y"][-2])
    assert np.nanmax(ellipse["x"]) == pytest.approx(0.3)
    faces = np.sort(np.transpose([ellipsoid[corner] for corner in "ijk"]))
    edges = np.vstack([faces[:, :2], faces[:, 1:], faces[:, ::2]])
    assert set(np.unique(edges, axis=0, return_counts=True)[1]) == {2}


def test_two_thousand_anchors_make_a_light_report(tmp_path):
    script = Script(anchors=2000)
    page = script.report(tmp_path, script.play(History(), np.arange(0, 30, 0.5)))
    assert (tmp_path / "history.json").stat().st_size < 200_000
    assert len(json.dumps(figures(page))) < 500_000
    assert "most doubtful of 2000" in words(page)
    assert len(traces(figures(page)[0])["Settled anchor"]["x"]) == 2000


def test_a_result_of_the_first_release_still_gives_a_report(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "data" / "report_version_1", tmp_path / "old")
    page = write_report(tmp_path / "old").read_text("utf-8")
    assert words(page).startswith("old Converged after")
    assert set(traces(figures(page)[1])) >= {"converged", "lost"}


def test_a_converged_run_tells_when_its_pose_was_good_and_when_it_was_lost(tmp_path):
    script, history = Script(), History()
    for start, state in enumerate(["searching", "tracking", "lost", "converged"]):
        script._status = replace(CONVERGED, state=state, converged_at=30.0)
        script.play(history, np.arange(10 * start, 10 * start + 10, 0.25))
    assert re.search("path before 10 s was provisional.* later lost for 10 s",
                     words(script.report(tmp_path, history)))


def test_position_only_has_its_own_words_and_colour_and_is_not_trusted(tmp_path):
    script = Script(replace(CONVERGED, state="position_only", reason="move", converged_at=None))
    page = script.report(tmp_path, script.play(History(), np.arange(0, 5, 0.25)))
    assert opening(page).startswith("The position is good, but the heading is not known Move. "
                                    "Rely only on the horizontal position")
    above, timeline = map(traces, figures(page)[:2])
    assert above["Path, position only"]["line"] == {
        "color": timeline["position only"]["marker"]["color"], "width": 1}
    assert "0.0 position only move" in words(page)


@pytest.mark.parametrize("silence, listed", [(0.25, [[0, "move"]]),
                                             (2, [[0, "no ranges"], [2, "move"]])])
def test_ranges_are_not_missed_before_they_could_have_come(tmp_path, silence, listed):
    script, history = Script(), History()
    for t in np.arange(0, 5, 0.25):
        script._status = replace(CONVERGED, state="searching",
                                 reason="no ranges" if t < silence else "move")
        script.play(history, [t])
    history.save(tmp_path)
    assert [[t, reason] for t, _, reason in read_history(tmp_path)["reasons"]] == listed


def test_the_plan_marks_the_start_the_end_and_where_to_go_next(tmp_path):
    script = Script(anchors=2)
    script._marks[1] = Landmark("far", np.array([20.0, 0, 2]), np.eye(3), "unsettled")
    plan = traces(figures(script.report(tmp_path, script.play(History(), np.arange(0, 6, 0.5))))[0])
    assert (plan["Start"]["x"], plan["Start"]["y"]) == ([0], [1])
    assert plan["End"]["x"] == pytest.approx([np.sin(5.5)], abs=1e-3)
    visit = plan["Go here next"]
    [x], [y] = visit["x"], visit["y"]
    assert visit["hovertext"] == ["for far"]
    assert abs(y) > 2 * abs(x - 20) and np.hypot(x, y) < 20  # from the side, and not behind it


def test_the_distances_to_check_are_between_settled_anchors_and_within_a_tape(tmp_path):
    script = Script()
    joint = np.hstack([0.02 * np.eye(4), np.ones((4, 1))])  # an error of the frame bends nothing
    script._marks = [Landmark(name, np.array([x, 0, 2.0]), np.eye(3), state, joint=joint)
                     for name, x, state in [("A", 0, "settled"), ("B", 12.5, "settled"),
                                            ("C", 40, "settled"), ("D", 5, "unsettled")]]
    said = words(script.report(tmp_path, script.play(History(), [0, 1])))
    assert "3σ A B 12.50 0.08 B C 27.50 0.08 In three" in said


def test_an_anchor_that_was_not_heard_at_its_guessed_place_is_sought_on_the_other_side(tmp_path):
    script, history = Script(anchors=0), History()
    script._marks = [Landmark("A", np.array([0.0, 10, 2]), np.eye(3), "unsettled")]
    lanes = [(x, y, 0) for y in (0, 10, 0) for x in np.linspace(-5, 5, 20)]
    for k, place in enumerate(lanes):
        history.add_odometry(Odometry(k * 10**8, place, (0, 0, 0, 1), (0, 0, 0), (0, 0, 0),
                                      np.eye(6), np.eye(6)), script)
        history.add_residuals([Residual(k * 10**8, "A", 0, 1, True)] * (place[1] == 0))
    assert traces(figures(script.report(tmp_path, history))[0])["Go here next"]["y"][0] < -5
