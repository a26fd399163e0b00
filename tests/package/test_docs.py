"""The code in the README, the manual and the examples runs."""

import re
import runpy
import shutil

import pytest

import vekit
from tests.helpers import ROOT
from tests.package import findings_page
from tests.package.fit_everything import ESTIMATORS
from tests.package.interface import MODULES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)
pytestmark = pytest.mark.filterwarnings("ignore::vekit.VekitWarning")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_pages_print_what_they_show(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    namespace = {"__name__": "page"}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), namespace)
        assert capsys.readouterr().out.split() == shown.split()


@pytest.mark.parametrize(
    ("example", "printed"),
    [
        ("quickstart", ["Uncorrected VE: 92.7%", "Corrected VE: 96.4%"]),
        ("serology_bias", ["16.4", "86.3"]),
        ("ontario_models", ["92.5", "96.4", "93.0"]),
        ("covid_trials", ["70.3", "39.1", "90.9", "37,632"]),
        ("screening_curves", ["95.1%"]),
        ("contact_transmission", ["wls", "mle"]),
        ("spline_search", ["smooth__k"]),
        ("paper_table", ["dose 3, 14-119 days", "Pooled"]),
        ("doubly_robust", ["main effects", "forest"]),
        ("cohort_waning", ["uncorrected", "truth"]),
        ("matched_sets", ["carry no information", "P(VE > 50%)"]),
        ("custom_test", ["FadingSensitivity"]),
    ],
)
def test_examples(example, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{example}.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert all(words in output for words in printed)
    assert list(tmp_path.glob("*.png"))


def test_every_estimator_has_an_example_and_a_way_to_it():
    examples = "".join(path.read_text("utf-8") for path in (ROOT / "examples").glob("*.py"))
    pages = [(ROOT / name).read_text("utf-8") for name in ("README.md", "docs/index.md")]
    exported = {name for name in vekit.__all__ if hasattr(getattr(vekit, name), "conf_int")}
    assert set(ESTIMATORS) == exported - {"BaseVE"}
    for name in ESTIMATORS:
        assert f"{name}(" in examples
        assert all(f"[`{name}`](" in page for page in pages)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"auto\w+:: ([\w.]+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert set(listed) == {*MODULES[1:], *(f"vekit.{name}" for name in vekit.__all__)}


def test_ci_runs_the_readmes_test_command():
    command = next(line for line in PAGES[0].read_text("utf-8").splitlines() if "-m pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text()


def test_the_page_of_findings_is_that_of_the_codes():
    assert findings_page.PAGE.read_text("utf-8") == findings_page.page()


def test_each_code_is_unique_and_explained():
    codes = findings_page.codes()
    assert len({code.name for code in codes}) == len(codes)
    assert all(re.fullmatch("[a-z_]+", code.name) for code in codes)
    assert all(code.meaning and code.rule and code.action for code in codes)


def test_links_to_findings_name_codes_that_exist():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    linked = set(re.findall(r"findings\.md#(\w+)", text))
    assert linked
    assert linked <= {code.name for code in findings_page.codes()}
