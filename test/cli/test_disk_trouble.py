"""Full disks, kills, links and a second writer cost no result and no map."""

import json
import multiprocessing
import os
import resource
import shutil
import signal
import sys
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from roslam_eqf_ros import Config, Estimator
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.cli import main
from roslam_eqf_ros.io import replacement
from roslam_eqf_ros.io.files import InputError
from roslam_eqf_ros.io.map_saving import LATEST_COPIES, save_map
from roslam_eqf_ros.io.maps import read_map, write_map
from roslam_eqf_ros.io.replay import feed
from roslam_eqf_ros.io.results import ResultWriter
from roslam_eqf_ros.ros.map_saver import MapSaver
from roslam_eqf_ros.types import Landmark

HOP = Scenario(seconds=2, rest=1, imu_rate=50, anchors=4)
MAP = [Landmark(str(k), np.array([k, 0.0, 2]), np.eye(3) * 0.01) for k in range(30)]


@pytest.fixture(scope="module")
def hop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hop")
    simulate(HOP).write(folder)
    return folder


def run(recording, out, *arguments):
    return main(["run", str(recording), "--out", str(out), *arguments])


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes()
            for path in folder.rglob("*") if path.is_file()}


def shifted(metres):
    return [replace(mark, position=mark.position + metres) for mark in MAP]


@contextmanager
def room_for(size):
    """No file can grow beyond so many bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(("size", "flags"), [(500, []), (20_000, ["--bag"]), (1_000_000, [])],
                         ids=["at the path", "at the bag", "at the report"])
def test_a_rerun_that_fills_the_disk_leaves_the_earlier_result(hop, tmp_path, capsys, size, flags):
    assert run(hop, tmp_path, "--smooth") == 0
    before = contents(tmp_path)
    capsys.readouterr()
    with room_for(size):
        assert run(hop, tmp_path, "-p", "range.sigma:=0.5", *flags) == 1
    assert capsys.readouterr().err == f"roslam-eqf: error: {tmp_path}: File too large\n"
    assert contents(tmp_path) == before
    assert run(hop, tmp_path) == 0


def run_until_killed(step, *arguments):
    """Run, and die just before that rename or removal."""
    steps = count()

    def watch(event, _):
        if event in ("os.rename", "os.remove", "os.rmdir") and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    sys.exit(run(*arguments))


def test_a_rerun_killed_at_any_step_leaves_one_whole_result(hop, tmp_path):
    first, second, out = (tmp_path / name for name in ("first", "second", "out"))
    again = ("--no-report", "--bag", "-p", "range.sigma:=0.5")
    assert run(hop, first, "--no-report", "--bag", "--smooth") == run(hop, second, *again) == 0
    whole, outcomes = [contents(first), contents(second)], []
    for step in count():
        shutil.copytree(first, out)
        child = multiprocessing.get_context("fork").Process(
            target=run_until_killed, args=(step, hop, out, *again))
        child.start()
        child.join()
        if child.exitcode != -signal.SIGKILL:
            break
        visible = {name: data for name, data in contents(out).items() if name[0] != "."}
        assert visible in whole or "summary.json" not in visible
        assert len(read_map(out)) == HOP.anchors
        if step % 2:
            assert main(["evaluate", str(out), "--truth", str(hop)]) == 0
            assert (out / "summary.json").exists()
        with ResultWriter(out, Config(), ["bag"]):  # as the next run starts
            pass
        outcomes.append(whole.index(contents(out)))
        shutil.rmtree(out)
    assert child.exitcode == 0 and outcomes == sorted(outcomes) and set(outcomes) == {0, 1}


def test_the_earlier_result_stays_whole_while_its_files_are_read(hop, tmp_path, monkeypatch):
    def fingerprint(path):
        seen.append(path.parent != tmp_path or (tmp_path / "summary.json").exists())
        return original(path)

    assert run(hop, tmp_path, "--no-report") == 0
    seen, original = [], replacement.fingerprint
    monkeypatch.setattr(replacement, "fingerprint", fingerprint)
    assert run(hop, tmp_path, "--no-report") == 0
    assert seen and all(seen)


def test_a_second_run_into_a_folder_is_refused_while_the_first_lasts(hop, tmp_path, capsys):
    with ResultWriter(tmp_path, Config()):
        assert run(hop, tmp_path) == 1
    assert "another run is writing there" in capsys.readouterr().err


def test_a_run_outlives_a_report_that_cannot_be_drawn(hop, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "roslam_eqf_ros.analysis.report.page", None)
    with pytest.raises(ImportError):
        run(hop, tmp_path)
    assert len(json.loads((tmp_path / "summary.json").read_text())["anchors"]) == HOP.anchors


@pytest.mark.parametrize("flags", [[], ["--bag"]])
def test_simulate_on_a_full_disk_says_one_line(tmp_path, capsys, flags):
    with room_for(50_000):
        assert main(["simulate", "--seconds", "5", "--out", str(tmp_path / "flight"), *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"roslam-eqf: error: {tmp_path / 'flight'}: ")
    assert not list(tmp_path.iterdir())


def test_a_full_disk_leaves_no_false_backup_of_a_map(tmp_path):
    write_map(tmp_path, MAP)
    before = contents(tmp_path)
    for size in (0, 100, 200):
        with room_for(size), pytest.raises(OSError, match="landmarks.old1.csv"):
            save_map(tmp_path, shifted(5), converged=True)
    assert contents(tmp_path) == before


def test_copies_of_a_map_are_bounded_but_none_that_is_unique_goes(tmp_path):
    write_map(tmp_path, MAP)
    save_map(tmp_path, [*MAP, Landmark("far", np.ones(3))], converged=True, ours=False)
    save_map(tmp_path, shifted(-1), converged=True, ours=False)
    with (tmp_path / "landmarks.csv").open("a") as file:
        file.write("# checked with a tape\n")
    for day in range(1, 28):
        save_map(tmp_path, shifted(day), converged=True, ours=False)
    numbers = {int(path.stem.partition("old")[2]) for path in tmp_path.glob("*.old*")}
    assert numbers == {1, 2, 3, *range(30 - LATEST_COPIES, 30)}


@pytest.mark.parametrize("exists", [False, True])
def test_a_map_is_saved_to_the_target_of_a_link(tmp_path, exists):
    link, target = tmp_path / "current.csv", tmp_path / "sites" / "hall.csv"
    link.symlink_to("sites/hall.csv")
    if exists:
        write_map(target, MAP)
    save_map(link, shifted(5), converged=True)
    assert link.is_symlink() and read_map(target)[0].position[0] == 5
    assert target.with_name("hall.old1.csv").exists() == exists


def test_a_results_map_that_is_a_link_and_the_map_to_save_stays_a_link(hop, tmp_path):
    out, target = tmp_path / "out", tmp_path / "site.csv"
    assert run(hop, out, "--no-report") == 0
    (out / "landmarks.csv").symlink_to((out / "landmarks.csv").rename(target))
    before = target.read_bytes()
    assert run(hop, out, "--no-report", "-p", f"map.save_to:={out}", "-p", "range.sigma:=0.5") == 0
    assert (out / "landmarks.csv").is_symlink() and target.read_bytes() != before


def test_tune_writes_the_target_of_a_link(hop, tmp_path):
    link, target = tmp_path / "tuned.yaml", tmp_path / "vehicle.yaml"
    target.write_text("# mine")
    link.symlink_to(target)
    # An IMU that is upside down gives a finding at once, with no need to settle a map.
    assert main(["tune", str(hop), "--out", str(link), "-p", "imu.mount_rpy:=[180,0,0]"]) == 0
    assert link.is_symlink() and "ros__parameters" in target.read_text()
    assert (tmp_path / "vehicle.old1.yaml").read_text() == "# mine"


def test_a_link_to_what_is_no_ordinary_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "map.csv").symlink_to("pipe")
    with pytest.raises(InputError, match="not an ordinary file"):
        write_map(tmp_path / "map.csv", MAP)
    assert (tmp_path / "pipe").is_fifo()


def test_two_nodes_that_save_to_one_map_get_one_warning_and_a_file_each(tmp_path):
    estimators = [Estimator(), Estimator()]
    for anchors, estimator in enumerate(estimators, 4):
        feed(simulate(replace(HOP, anchors=anchors)).samples(), estimator)
    with closing(MapSaver(str(tmp_path))) as one, closing(MapSaver(str(tmp_path))) as other:
        outcomes = [saver.save(estimator).result() for _ in range(5)
                    for saver, estimator in zip((one, other), estimators, strict=True)]
    (warning,) = (outcome.message for outcome in outcomes if outcome.result != "saved")
    assert "another node" in warning and "map.save_to" in warning
    assert {path.name: len(read_map(path)) for path in tmp_path.iterdir()} == {
        "landmarks.csv": 4, "landmarks.node2.csv": 5}
