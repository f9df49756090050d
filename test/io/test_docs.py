"""The reference pages keep up with the code."""

import re
import runpy
from pathlib import Path

import pytest

from roslam_eqf_ros.io.config import preset_folder, read_parameters
from roslam_eqf_ros.parameters import PARAMETERS

DOCS = Path(__file__).parents[2] / "docs"


def test_the_parameter_page_is_current():
    expected = runpy.run_path(str(DOCS / "make_parameters.py"))["render"]()
    assert (DOCS / "parameters.md").read_text(encoding="utf-8") == expected, (
        "run: python -m docs.make_parameters")


def test_links_lead_to_a_page_and_a_heading():
    for page in (DOCS.parent / "README.md", *DOCS.glob("*.md")):
        links = re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8"))
        for path, fragment in links:
            text = (page.parent / (path or page.name)).read_text(encoding="utf-8")
            headings = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
                        for heading in re.findall(r"^#+ (.*)", text, re.MULTILINE)]
            assert not fragment or fragment in headings, (page.name, path, fragment)


def test_every_preset_is_described():
    text = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    assert [path.stem for path in preset_folder().glob("*.yaml")
            if f"`{path.stem}`" not in text] == []


@pytest.mark.parametrize("page", sorted(path.name for path in DOCS.glob("*.md")))
def test_examples_load_and_named_parameters_exist(page, tmp_path):
    text = (DOCS / page).read_text(encoding="utf-8")
    for example in re.findall(r"```yaml\n(.*?)```", text, re.DOTALL):
        (tmp_path / "example.yaml").write_text(example, encoding="utf-8")
        assert read_parameters(tmp_path / "example.yaml")
    groups = "|".join({name.partition(".")[0] for name in PARAMETERS})
    named = re.findall(rf"(?:`|-p )((?:{groups})\.(?!csv|yaml|py)\w+)\b(?!…|\*)", text)
    assert set(named) <= set(PARAMETERS)
