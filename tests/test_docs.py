import re
import tomllib
from pathlib import Path

import pytest

from sfilter import Estimator
from sfilter.spec import (
    CandidateSpec,
    DesignSpec,
    FilterSpec,
    NoiseSpec,
    SettingSpec,
    Spec,
    StopSpec,
)
from sfilter.spec.presets import PRESETS

ROOT = Path(__file__).parents[1]
SPEC_PAGE = (ROOT / "docs" / "spec.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("text", re.findall(r"```toml\n(.*?)```", SPEC_PAGE, re.DOTALL))
def test_each_example_of_a_spec_runs(text):
    experiment = Estimator(tomllib.loads(text)).suggest()
    assert experiment.t > 0 or experiment.settings


def test_the_worked_example_gives_what_the_page_says(capsys):
    page = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(code, names := {})
    assert [line.count("(") for line in capsys.readouterr().out.splitlines()] == [1, 6, 2]
    found = [(x.weight, x.mean["omega"]) for x in names["estimator"].estimate().answers]
    assert found[0] == (pytest.approx(0.6, abs=0.05), pytest.approx(0.437, abs=0.003))
    assert found[1] == (pytest.approx(0.4, abs=0.05), pytest.approx(0.504, abs=0.003))


def test_every_key_of_the_spec_is_documented():
    tables = Spec, FilterSpec, DesignSpec, StopSpec, CandidateSpec, NoiseSpec, SettingSpec
    keys = {key for table in tables for key in table.model_fields} | set(PRESETS)
    keys.remove("labels")  # Users write them as `values`.
    assert [key for key in keys if not re.search(rf"\b{key}\b", SPEC_PAGE)] == []


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in {re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings}
