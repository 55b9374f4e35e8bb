import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bayesmi as bmi
from bayesmi.cli import main
from docs import outputs

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return list(outputs.EXAMPLE.finditer(page.read_text()))


def warned(output):
    return set(re.findall(r"^(\w+Warning): ", output, re.MULTILINE))


LONG_PAGES = dict.fromkeys(["guide.md", "prognosis.md"], pytest.mark.long)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=LONG_PAGES.get(p.name, ()), id=p.name) for p in PAGES if examples(p)],
)
def test_examples_run_and_print_their_results(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, printed = {}, ""
    for example in examples(page):
        output = outputs.run(example["code"], names)
        assert warned(output) <= warned(example["output"] or ""), output
        printed += output
    assert re.search(r"\d\.\d", printed)
    for picture in re.findall(r"\]\(pictures/(.+?)\)", page.read_text()):
        assert (tmp_path / picture).exists()


def test_the_tutorials_command_writes_its_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "tutorial.md"
    outputs.run(examples(page)[0]["code"], {})
    (command,) = re.findall(r"```sh\nbayesmi (.*?)```", page.read_text(), re.DOTALL)
    assert main(shlex.split(command.replace("\\\n", ""))) == 0
    assert "Weight loss (lb)" in (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "results" / "report.docx").exists()


def studies(docs, *arguments):
    command = [sys.executable, ROOT / "benchmarks" / "studies.py", "--docs", docs, *arguments]
    subprocess.run(command, check=True, capture_output=True)


def test_the_manuals_tables_are_those_of_its_summaries(tmp_path):
    docs = shutil.copytree(ROOT / "docs", tmp_path / "docs")
    studies(docs)
    for page in docs.glob("*.md"):
        assert page.read_text() == (ROOT / "docs" / page.name).read_text(), page.name


def test_a_study_replaces_its_own_rows_alone(tmp_path):
    docs, name = shutil.copytree(ROOT / "docs", tmp_path / "docs"), "hendry/table4-1cov-censored25"
    studies(docs, tmp_path / "work", name, "--replicates=3", "--workers=1")
    old, new = (pd.read_csv(own / "validation" / "hendry.csv") for own in (ROOT / "docs", docs))
    assert set(new.n[new.scenario == name]) == {3}
    pd.testing.assert_frame_equal(new[new.scenario != name], old[old.scenario != name])


def test_links_resolve():
    links = [(p, link) for p in PAGES for link in re.findall(r"\]\(([^)#]+)", p.read_text())]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_every_public_name_exists_and_is_documented():
    text = (ROOT / "docs" / "api.md").read_text() + (ROOT / "docs" / "simulation.md").read_text()
    for module in (bmi, bmi.plot, bmi.simulate):
        for name in set(module.__all__) - {"__version__"}:
            assert getattr(module, name).__doc__
            assert re.search(rf"`(bmi\.)?{name}\b", text), name
