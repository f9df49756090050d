"""Parameter files as people write them."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from roslam_eqf_ros.io.config import (
    PART_PRESETS,
    load_config,
    preset_folder,
    preset_path,
    read_parameters,
    write_parameters,
)
from roslam_eqf_ros.parameters import PARAMETERS, Config, ConfigError

ROOT = Path(__file__).parents[2]
PRESETS = sorted(path.stem for path in preset_folder().glob("*.yaml"))


@pytest.fixture
def file(tmp_path):
    def write(text, name="params.yaml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize("text", [
    "range.sigma: 0.3",
    "range:\n  sigma: 3e-1",
    "/**:\n  ros__parameters:\n    range.sigma: .3\n    use_sim_time: true\n    imu:\n",
    "/**:\r\n  ros__parameters:\r\n    range: {sigma: '0.3'}\r\n",
    "another_name:\n  ros__parameters:\n    range:\n      sigma: 0.3",
    "uav1:\n  eqf_node:\n    ros__parameters:\n      range.sigma: 0.3",
    "camera:\n  ros__parameters:\n    fps: 30\n/a/b:\n  ros__parameters:\n    range.sigma: 0.3",
    "eqf_node: {ros__parameters: {range.sigma: 0.3}}\n/**: {ros__parameters: {range.sigma: 1}}",
    "---\nrange:\n\u00a0\u00a0sigma: 0.3  # copied from a web page\n",
])
def test_every_layout_gives_the_same_values(file, text):
    assert read_parameters(file(text)) == {"range.sigma": 0.3}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(file, encoding):
    assert read_parameters(file("gravity: 9.8  # m/s²", encoding=encoding)) == {"gravity": 9.8}


def test_loosely_typed_values_are_accepted(file):
    values = read_parameters(file("output.rate: 30\nimu.gyro_noise: 1e-3\n"
                                  "range.lever_arm: [0, 0.5, 0]\nrange.tag_ids: []\nmap.save_to:"))
    assert values == {"output.rate": 30.0, "imu.gyro_noise": 0.001, "range.tag_ids": (),
                      "range.lever_arm": (0.0, 0.5, 0.0), "map.save_to": ""}
    assert isinstance(values["output.rate"], float)


def test_ids_stay_text(file):
    ids = ("1151", "0123", "022E", "5E10", "no")
    text = f"[{', '.join(ids)}]"
    assert load_config([file(f"range.anchor_ids: {text}")])["range.anchor_ids"] == ids
    assert load_config([], [f"range.anchor_ids:={text}"])["range.anchor_ids"] == ids


@pytest.mark.parametrize(("text", "message"), [
    ("gravity: 9.8\nrange:\n  sigam: 1", "line 3: unknown parameter range.sigam.* range.sigma"),
    ("node:\n  ros__parameters:\n    rang.sigma: 1", "line 3: unknown parameter rang.sigma"),
    ("/**:\n  ros_parameters:\n    gravity: 9", "line 3: .*two underscores"),
    ("range.sigma: -1", "line 1: range.sigma must be between"),
    ("range.sigma: 0,25", "line 1: range.sigma must be a number"),
    ("range.sigma:", "line 1: range.sigma must be a number"),
    ("range.lever_arm: [1, 2]", "line 1: .*list of 3"),
    ("range.tag_lever_arms: [[1, 2, 3]]", "line 1: .*flat list"),
    ("gravity: 9\ngravity: 10", "line 2: gravity has another value on line 1"),
    ("range:\n\tsigma: 1", "line 2: .*not tabs"),
    ("imu.topic: “imu”", "line 1: .*typographic quotes"),
    ("range.type: Range", "line 1: range.type must be a message type"),
    ("just words", "line 1: expected `name: value`"),
    ("a: &a {b: *a}", "without end"),
    ("\n\x01", "line 2: not valid YAML"),
])
def test_errors_name_file_line_and_cause(file, text, message):
    with pytest.raises(ConfigError, match=f"params.yaml.*{message}"):
        read_parameters(file(text))


def test_a_value_in_an_unmarked_code_page_is_refused(file):
    with pytest.raises(ConfigError, match="line 1: .*UTF-8"):
        read_parameters(file("map.save_to: café", encoding="cp1252"))


def test_later_files_win_and_overrides_win_over_all(file):
    first = file("gravity: 9\nrange.sigma: 1\nfilter: ekf", "a.yaml")
    config = load_config([first, file("gravity: 10\nrange.sigma: 2")],
                         ["range.sigma:=3", "range.topics:=/uwb", "range.type:=pkg/Name"])
    assert (config["filter"], config["gravity"], config["range.sigma"]) == ("ekf", 10, 3)
    assert (config["range.topics"], config["range.type"]) == (("/uwb",), "pkg/msg/Name")


@pytest.mark.parametrize("part", PART_PRESETS)
def test_a_part_and_any_general_preset_combine_alike_in_either_order(part):
    for general in set(PRESETS) - set(PART_PRESETS):
        expected = Config({**read_parameters(general), **read_parameters(part)})
        assert load_config([part, general]) == load_config([general, part]) == expected
    assert load_config([preset_path(part), preset_path("default")]) == load_config(
        ["default", part])


def test_own_files_keep_their_place_among_the_presets(file):
    mine = file("imu.gyro_noise: 0.5\nrange.sigma: 2", "aerial.yaml")  # only named like a preset
    for files, noise, sigma in ((["bmi088", "aerial", mine], 0.5, 2),
                                (["bmi088", mine, "aerial"], 0.5, 0.25),
                                ([mine, "bmi088", "icm20689"], 0.0018, 2)):
        config = load_config(files)
        assert (config["imu.gyro_noise"], config["range.sigma"]) == (noise, sigma)
    assert load_config(["bmi088"], ["imu.gyro_noise:=0.5"])["imu.gyro_noise"] == 0.5


@pytest.mark.parametrize(("override", "message"), [
    ("gravity=9", "name:=value"), ("gravty:=9", "nearest valid one is gravity"),
    ("range.lever_arm:=[1, 2", "bracket"),
])
def test_bad_overrides(override, message):
    with pytest.raises(ConfigError, match=message):
        load_config([], [override])


def test_written_parameters_read_back_unchanged(tmp_path):
    config = Config({"range.anchor_ids": ["0123", "5E10", 'a"\\b: #'], "imu.gyro_noise": 1e-5,
                     "map.save_to": "größe/yes", "range.time_offset": -1664959676.9745})
    write_parameters(tmp_path / "params.yaml", config)
    assert dict(load_config([tmp_path / "params.yaml"])) == dict(config)
    plain = yaml.safe_load((tmp_path / "params.yaml").read_text("utf-8"))["/**"]["ros__parameters"]
    assert plain == {name: list(value) if isinstance(value, tuple) else value
                     for name, value in config.items() if value != ()}


@pytest.mark.parametrize("name", PRESETS)
def test_presets_suit_any_node_name_and_the_parser_of_ros(name):
    assert preset_path(name) == preset_path(f"{name}.yaml")
    assert set(load_config([name])) == set(PARAMETERS)
    content = yaml.safe_load(preset_path(name).read_text("utf-8"))
    assert list(content) == ["/**"]
    for value in content["/**"]["ros__parameters"].values():
        assert not isinstance(value, list) or len(set(map(type, value))) == 1


def test_an_unknown_preset_lists_the_known_ones():
    with pytest.raises(ConfigError, match="neither a file nor a preset .*px4"):
        load_config(["px5"])


def test_presets_are_found_under_an_install_prefix(tmp_path):
    site = tmp_path / "lib/python3/site-packages"
    shutil.copytree(ROOT / "roslam_eqf_ros", site / "roslam_eqf_ros")
    installed = shutil.copytree(ROOT / "config", tmp_path / "share/roslam_eqf_ros/config")
    code = "from roslam_eqf_ros.io.config import preset_path; print(preset_path('px4'))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=site, text=True)
    assert Path(printed.strip()) == (installed / "px4.yaml").resolve()
