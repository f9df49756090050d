"""Recordings of a tag that only listens: CSV files, bags, `inspect` and `run`."""

import pytest
from io_helpers import EPOCH, IMU, LAYOUTS, SECOND, header, imu_fields, read, types, write_bag

from roslam_eqf_ros.cli import main
from roslam_eqf_ros.io.files import InputError
from roslam_eqf_ros.types import Reading

IMU_CSV = "t,wx,wy,wz,ax,ay,az\n" + "".join(f"{k / 100},0,0,0,0,0,9.8\n" for k in range(100))
CF_TDOA = "cf_msgs/msg/Tdoa"


def differences(path, **options):
    return [(one.ids, one.values) for one in read(path, **options)[0] if isinstance(one, Reading)]


@pytest.mark.parametrize("text", [
    "t,anchor,other,difference\n0.5,4,3,-1.25\n",
    "t,other,anchor,difference [mm]\n0.5,3,4,-1250\n",
    "t,idA,idB,tdoa_meas\n0.5,3,4,-1.25\n",
    "t,field.idA,field.idB,field.data\n0.5,3,4,-1.25\n"])
def test_a_folder_needs_no_ranges(tmp_path, text):
    (tmp_path / "imu.csv").write_text(IMU_CSV)
    (tmp_path / "tdoa.csv").write_text(text)
    assert differences(tmp_path) == [(("4", "3"), (-1.25,))]


def test_a_bad_file_is_an_error_where_there_are_no_ranges(tmp_path):
    (tmp_path / "imu.csv").write_text(IMU_CSV)
    (tmp_path / "tdoa.csv").write_text("t,anchor,difference\n0.5,4,1\n")
    with pytest.raises(InputError, match=r"tdoa\.csv, line 1: no column other"):
        read(tmp_path)


@pytest.mark.parametrize(("a", "b", "storage", "presets"), [
    ("idA", "idB", "ros1", ()), ("ida", "idb", "mcap", ["cf_tdoa"]), ("id_a", "id_b", "mcap", ())])
def test_cf_msgs_is_read_in_each_spelling(tmp_path, monkeypatch, request, a, b, storage, presets):
    monkeypatch.setitem(LAYOUTS, CF_TDOA,
                        f"std_msgs/Header header; int32 {a}; int32 {b}; float32 data")
    types.cache_clear()
    request.addfinalizer(types.cache_clear)
    later = EPOCH + SECOND // 100
    bag = write_bag(tmp_path / "bag", [
        ("/imu_data", EPOCH, IMU, imu_fields(EPOCH)),
        ("/tdoa_data", later, CF_TDOA, {"header": header(later), a: 3, b: 4, "data": -1.25})],
        storage)
    assert differences(bag, presets=presets) == [(("4", "3"), (-1.25,))]


@pytest.mark.parametrize("bag", [False, True])
def test_a_simulated_listener_is_inspected_and_run(tmp_path, capsys, bag):
    folder, out = str(tmp_path / "flight"), tmp_path / "out"
    assert main(["simulate", "start_listener", "--seconds", "3", "--out", folder,
                 *["--bag"] * bag]) == 0
    *options, _, survey = capsys.readouterr().out.partition("Process it with")[2].split()
    assert main(["inspect", folder, *options]) == 0
    text = capsys.readouterr().out
    assert "pairs of the anchors 1, 2, 3, 4, 5, 6" in text and "Set map.load_from" in text
    assert "No usable ranges" not in text and "no range topic" not in text

    assert main(["run", folder, "--out", str(out), *options]) != 0
    assert "need a known map" in capsys.readouterr().err
    assert main(["run", folder, "--out", str(out), *options, "-p", survey]) == 0
    text = capsys.readouterr().out
    assert "position_only" in text and "differences of distance" in text and "0 ranges" not in text
    assert "Differences used" in (out / "report.html").read_text("utf-8")
    assert main(["tune", folder, "--out", f"{out}.yaml", *options, "-p", survey]) != 0
    assert "cannot tune on differences" in capsys.readouterr().err
