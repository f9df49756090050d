"""`roslam-eqf map`."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from made_maps import map_of, places, shape_error, site, survey_of

from roslam_eqf_ros.cli import main
from roslam_eqf_ros.geometry import earth
from roslam_eqf_ros.io.maps import read_map, write_map
from roslam_eqf_ros.types import MAX_ANCHORS

SITE, ORIGIN = site(12), (47.0, 8.0, 400.0)
MOVED = SITE | {"5": SITE["5"] + [0, 2, 0]}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs it beside `a.csv` and the maps given, and returns what it said."""
    monkeypatch.chdir(tmp_path)
    write_map("a.csv", map_of(SITE, 1))

    def run(line, status=0, **maps):
        for name, marks in maps.items():
            write_map(f"{name}.csv", marks)
        assert main(["map", *line.split()]) == status
        return "".join(capsys.readouterr())

    return run


def test_align_puts_one_anchor_at_the_origin_and_one_on_the_x_axis(command):
    command("align a.csv --origin 3 --x-axis 8 --out kit.csv")
    old, new = places(read_map("a.csv")), places(read_map("kit.csv"))
    assert new["3"].tolist() == [0, 0, old["3"][2]] and new["8"][1] == 0 and new["8"][0] > 0
    assert shape_error(read_map("kit.csv"), old) < 1e-5
    command("align a.csv --origin 3 --height 2.5 --out kit.csv")
    np.testing.assert_allclose(places(read_map("kit.csv"))["8"], old["8"] - old["3"] + [0, 0, 2.5])


def test_align_to_two_known_points(command):
    said = command("align a.csv --to known.csv --out b.csv", known=survey_of(SITE)[::11])
    assert "Fitted to 2 anchors" in said
    assert max(np.linalg.norm(m.position - SITE[m.anchor]) for m in read_map("b.csv")) < 0.5


def test_align_names_what_does_not_agree_and_keeps_the_size(command):
    said = command("align big.csv --to known.csv --out b.csv", known=survey_of(MOVED),
                   big=map_of(SITE, 1, scale=1.05))
    assert "do not agree: 5\n" in said and re.search(r"big.csv is [45]\.\d % larger", said)
    assert shape_error(read_map("b.csv"), places(read_map("big.csv"))) < 1e-5


def test_a_map_that_leaves_the_earth_says_where_it_was(command):
    marks = [replace(mark, origin=ORIGIN) for mark in survey_of(
        {"A": np.array([5.0, 5, 0]), "B": np.array([5.0, 15, 0]), "C": np.zeros(3)})]
    said = command("align geo.csv --origin A --x-axis B --out b.csv", geo=marks)
    assert "{:.8f}, {:.8f}".format(*earth.to_geodetic(ORIGIN, [5, 5, 0])) in said
    assert "points 0.00° clockwise from true north" in said
    assert "geo.csv is tied to the earth, and the merged map is not" in command(
        "merge b.csv geo.csv --out c.csv")


def test_merge_names_a_moved_anchor_and_a_map_of_the_wrong_size(command):
    said = command("merge a.csv b.csv c.csv --out all", b=map_of(SITE, 2, scale=1.04),
                   c=map_of(MOVED, 3))
    assert re.search(r"b.csv is off in scale: it is [34]\.\d % larger than a.csv, c.csv", said)
    assert re.search(r"Anchor 5 has moved by [12]\.\d\d m, and is put where c.csv has it", said)
    assert shape_error(read_map("all"), MOVED) < 0.15


def test_diff_names_what_moved_came_and_went(command):
    said = command("diff a.csv b.csv", b=map_of(MOVED | {"new": np.ones(3)}, 2, slice(1, None)))
    assert said.endswith("Settled only in a.csv: 0\nSettled only in b.csv: new\n"
                         "Moved by more than their uncertainty: 5\n")
    assert re.findall(r"^\| (\d+) .*moved", said, re.MULTILINE) == ["5"]
    assert "No anchor has moved" in command("diff a.csv a.csv")
    assert "% smaller" in command("diff a.csv b.csv", b=map_of(SITE, 2, scale=0.95))
    assert "No anchor has moved" in command("diff a.csv b.csv --survey-sigma 1", b=survey_of(MOVED))


def test_export_leaves_out_what_is_not_settled(command):
    first, *others = map_of(SITE, 1)
    said = command("export b.csv --format bitcraze --out kit.yaml",
                   b=[replace(first, state="unsettled"), *others])
    assert said == "Left out, as they are not settled: 0\n"
    assert list(places(read_map("kit.yaml"))) == list(SITE)[1:]
    assert command("export kit.yaml --format bitcraze") == Path("kit.yaml").read_text()


@pytest.mark.parametrize("line", ["align a.csv --origin 0", "merge a.csv b.csv",
                                  "export a.csv --format xyz"])
def test_a_file_that_is_replaced_is_kept(command, line):
    before = Path("a.csv").read_bytes()
    assert "kept as a.old1.csv" in command(f"{line} --out a.csv", b=map_of(SITE, 2))
    assert Path("a.old1.csv").read_bytes() == before != Path("a.csv").read_bytes()


@pytest.mark.parametrize("line, marks, cause", [
    ("merge a.csv b.csv", map_of(SITE, 2, slice(2)), "cannot merge b.csv with a.csv: too few"),
    ("merge a.csv b.csv", survey_of({k: v * [1, -1, 1] for k, v in SITE.items()}), "mirror image"),
    ("merge a.csv b.csv", [], "b.csv holds no settled anchor"),
    ("merge a.csv b.csv", map_of(site(MAX_ANCHORS + 1), 2, slice(1, None)), "the limit is 4096"),
    ("merge a.csv none.csv", [], "cannot read none.csv"),
    ("align a.csv --origin 99", [], "'99' is none of its settled anchors (0, 1,"),
    ("align a.csv --to b.csv", survey_of(SITE)[:1], "cannot align a.csv to b.csv: too few"),
    ("export b.csv --format pozyx", survey_of({"\x1b[2J": np.ones(3)}), r"not: \x1b[2J"),
])
def test_a_refusal_gives_the_cause_and_writes_nothing(command, line, marks, cause):
    assert cause in command(f"{line} --out new.csv", 1, b=marks)
    assert not Path("new.csv").exists()


@pytest.mark.parametrize("options", ["--to a.csv --x-axis 1", "--origin 0 --height nan"])
def test_a_wrong_command_line_is_refused(command, options):
    with pytest.raises(SystemExit, match="2"):
        command(f"align a.csv {options} --out b.csv")
