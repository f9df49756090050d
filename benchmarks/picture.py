"""Makes the README's picture: the top of the report of a simulated flight. Needs Chromium."""

import argparse
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from PIL import Image

from roslam_eqf_ros.analysis.report.page import write_report
from roslam_eqf_ros.analysis.results import compare
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.io.csv.truth import read_truth

from . import common

WIDTH, HEIGHT = 1200, 960


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=common.ROOT / "docs/images/report.png",
                        metavar="FILE", help="default: docs/images/report.png")
    out = parser.parse_args().out
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        parser.error("neither chromium nor google-chrome is on PATH")
    with tempfile.TemporaryDirectory() as scratch:
        recording, result, shot = (Path(scratch, name) for name in ("simulated flight", "result",
                                                                    "shot.png"))
        simulate(Scenario(seed=1)).write(recording)
        common.run(recording, result, ["aerial"], flags=[])
        report = write_report(result, compare(result, read_truth(recording)))
        subprocess.run(
            [browser, "--headless", "--enable-unsafe-swiftshader", "--hide-scrollbars",
             "--disable-background-networking", "--disable-component-update",
             *["--no-sandbox"] * (os.geteuid() == 0), f"--user-data-dir={scratch}/profile",
             f"--window-size={WIDTH},{HEIGHT + 200}", f"--screenshot={shot}", report.as_uri()],
            check=True, capture_output=True)
        out.parent.mkdir(parents=True, exist_ok=True)
        picture = Image.open(shot).convert("RGB").crop((0, 0, WIDTH, HEIGHT))
        picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(out, optimize=True)
    print(f"Wrote {out}, {out.stat().st_size // 1024} kB.")


if __name__ == "__main__":
    main()
