"""The kits' anchor lists, written and read."""

import numpy as np
import pytest
import yaml

from roslam_eqf_ros.ids import match_ids
from roslam_eqf_ros.io.files import InputError
from roslam_eqf_ros.io.kits import FORMATS, format_list
from roslam_eqf_ros.io.maps import read_map
from roslam_eqf_ros.types import Landmark

PLACES = [[-0.0001, 0, 2.7904], [10.49, -0.405, 2]]


def marks(*names):
    return [Landmark(name, np.array(PLACES[k % 2])) for k, name in enumerate(names)]


def loaded(folder, text, encoding="utf-8", **limits):
    (folder / "list").write_bytes(text.encode(encoding))
    return {mark.anchor: mark.position.tolist() for mark in read_map(folder / "list", **limits)}


def test_each_kit_gets_its_own_form():
    assert "\n0C91: aps 0 0 2790\n" in format_list(marks("0C91"), "dwm1001")
    assert yaml.safe_load(format_list(marks("0", "7"), "bitcraze")) == {
        0: {"x": 0, "y": 0, "z": 2.79}, 7: {"x": 10.49, "y": -0.405, "z": 2}}
    assert "DeviceCoordinates(0x6823, 1, Coordinates(10490, -405, 2000))," in format_list(
        marks("A001", "6823"), "pozyx")
    decimal = format_list(marks("40961"), "pozyx")
    assert "taken as decimal" in decimal and "DeviceCoordinates(40961, 1," in decimal


@pytest.mark.parametrize("encoding, ending", [("utf-8", "\n"), ("utf-8-sig", "\r\n"),
                                              ("utf-16", "\r\n")])
@pytest.mark.parametrize("kit", FORMATS)
def test_a_map_loads_from_each_list(tmp_path, kit, encoding, ending):
    text = format_list(marks("0", "17"), kit).replace("\n", ending)
    assert loaded(tmp_path, text, encoding) == {"0": [0, 0, 2.79], "17": [10.49, -0.405, 2]}


@pytest.mark.parametrize("kit", ["dwm1001", "xyz"])
def test_ids_stay_text(tmp_path, kit):
    names = ["0123", "5E10", "=1+1", "# a", "a: aps 1 2 3", 'x"y, #z', "two\nlines", "\x1b[2J", "é"]
    text = format_list(marks(*names), kit)
    assert list(loaded(tmp_path, text)) == names and "\x1b" not in text


def test_hexadecimal_ids_match_after_a_trip_through_pozyx(tmp_path):
    names = ["0c91", "0xA001", "0123"]
    assert len(match_ids(loaded(tmp_path, format_list(marks(*names), "pozyx")), names)) == 3


@pytest.mark.parametrize("text", [
    "7:\n  x: 1.5\n  y: -2.0\n  z: 0.25\n", "# hall\n'7': {Z: .25, X: 1.5, Y: -2}  # door\n",
    '{"7": {"x": 1.5, "y": -2, "z": 0.25}}', "7 aps 1500 -2000 250  # door\n\n",
    "from pypozyx import DeviceCoordinates\n# DeviceCoordinates(8, 1, Coordinates(0, 0, 0))\n"
    "anchors = [DeviceCoordinates(7,1,\n    Coordinates( 1500, -2000, 250 ),\n)]\n"])
def test_lists_load_as_people_and_the_kits_write_them(tmp_path, text):
    assert loaded(tmp_path, text) == {"7": [1.5, -2, 0.25]}


@pytest.mark.parametrize("text, cause", [
    ("A: aps 1 2 3\naps 4 5 6\n", "line 2: this is not ID: aps"),
    ("A: aps 1.5 2 3\n", "line 1: .* whole mm"),
    ("A: aps 1 2 3\n\nA: aps 1 2 4\n", "line 3: anchor 'A' is listed twice"),
    ("\nDeviceCoordinates(1, 1, Coordinates(0, 0, height))", "line 2: this is not Device"),
    ("0: {x: 1, y: 2, z: 3}\n1: {x: 1, y: 2}\n", "line 2: this is not ID: {x"),
    ("0: {x: 1,5, y: 2, z: 3}\n", "line 1: .* decimal points"),
    ("0: {x: nan, y: 2, z: 3}\n", "line 1: the position is not finite"),
    ("0: {x: [1], y: 2, z: 3}\n", "line 1: this is not ID: {x"),
    ("0: {x: 1, y: 2, z: 3\n", "not valid YAML"),
    ("- {x: 1, y: 2, z: 3}\n", "not a list of ID"),
    ("".join(f"{k}: aps 1 2 3\n" for k in range(4)), "more than 3 anchors"),
    pytest.param("A: aps 1 2 3\n" + "#" * 2**22 + "\nB: aps 1 2 3", "the header must name",
                 id="too long to be read whole"),
    ("a shopping list\n", "the header must name anchor,x,y,z"),
])
def test_a_bad_list_is_refused_with_the_place_and_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path, text, most=3)


@pytest.mark.parametrize("kit, name", [
    ("bitcraze", "256"), ("bitcraze", "0C91"), ("bitcraze", "010"), ("pozyx", "65536"),
    ("pozyx", "exit()")])
def test_an_id_that_the_kit_cannot_have_is_refused(kit, name):
    with pytest.raises(InputError, match="ids are each") as refusal:
        format_list(marks("1", name), kit)
    assert str(refusal.value).endswith(f"are not: {name}")


def test_a_survey_in_utm_is_too_far_out_for_a_kit():
    with pytest.raises(InputError, match="map align"):
        format_list([Landmark("1", np.array([5e5, 5e6, 0]))], "dwm1001")
