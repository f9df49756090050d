"""An estimate that keeps disagreeing with its data does not stay trusted."""

import subprocess
import sys

from flights import SETTLED_BY, S, flight, is_range, settled

from roslam_eqf_ros.analysis.audit import Judge, audit
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.csv.truth import read_truth
from roslam_eqf_ros.io.recording import open_recording


def test_a_map_whose_anchors_keep_being_too_near_is_checked():
    run, samples = settled()
    run.feed(s._replace(distance=s.distance - 3) if is_range(s) and s.anchor in "25" else s
             for s in samples)
    assert run.status.events["estimate_disagrees"]
    assert "lost" in run.states_between(SETTLED_BY, SETTLED_BY + 25)


def test_nlos_on_several_anchors_is_no_such_disagreement():
    run, samples = settled()
    run.feed(s._replace(distance=s.distance + 3) if is_range(s) and s.anchor in "25" else s
             for s in samples)
    assert "estimate_disagrees" not in run.status.events
    assert run.states_between(SETTLED_BY, flight().scenario.seconds) == {"converged"}


def test_a_flat_flight_with_some_anchors_mirrored_is_not_accepted(shared, tmp_path):
    """Five of its anchors on the wrong side bend the path, so that none gains by crossing alone."""
    subprocess.run([sys.executable, shared / "tools" / "make_field.py", "harsh", "73503", tmp_path],
                   check=True)
    recording = open_recording(tmp_path, load_config(["aerial"], []))
    result = audit((s for s in recording.samples() if s.stamp < 42 * S), recording.config,
                   Judge(read_truth(tmp_path), attitude=True))
    assert result.status.converged and not result.lies and result.pose < 0.4, str(result)
