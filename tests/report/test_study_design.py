"""What the report says of each study design, and what it leaves out."""

import pytest

import bayesmi as bmi
from bayesmi.report import curves, findings, side_by_side
from bayesmi.report.blocks import Paragraph, Picture, Table
from bayesmi.report.subject import Presentation, Subject
from tests.report.reports import Page, blocks_of, methods_of, only_sections
from tests.studies import CASES, QUICK, imputed


def subject(name, comparison=None, **shown):
    return Subject(imputed(name), CASES[name].fit(imputed(name)), Presentation(**shown), comparison)


def text(blocks):
    return " ".join(block.text for block in blocks if isinstance(block, Paragraph))


PHRASES = {
    "fine-gray": [
        "subdistribution hazard of cause relapse",
        "Kaplan–Meier curve of censoring within each level of centre",
        "clustered by family (100 clusters)",
        "counted as censored at a later time",
    ],
    "case-cohort": ["Prentice's estimator", "from the cohort of 2000", "weighted up to the cohort"],
    "weighted": ["weighted by the sampling weights, weight", "clustered by patient"],
    "matched": [f"{CASES['matched'].data.status.sum()} matched sets", "copies of the controls"],
}


@pytest.mark.parametrize("name", CASES)
def test_the_methods_state_their_own_design_and_no_other(name):
    draft = methods_of(subject(name))
    for design, phrases in PHRASES.items():
        assert [phrase in draft for phrase in phrases] == [design == name] * len(phrases)
    assert ("follow-up was estimated" in draft) == (name != "matched")


def test_a_fine_gray_report_has_that_model_in_every_table(tmp_path, monkeypatch):
    only_sections(monkeypatch, findings.hazard_ratios, side_by_side.methods)
    case = CASES["fine-gray"]
    options = {"methods": ["complete-case", "fcs"], **QUICK}
    compared = bmi.compare(case.formula, case.data, **options, **case.options)
    bmi.write_report(imputed("fine-gray"), tmp_path / "a.html", comparison=compared)
    page = Page(tmp_path / "a.html")
    cases, pooled = (fit.summary().hr.iloc[-1] for fit in compared.results.values())
    assert page.table_with("Adjusted SHR (95% CI)")[-1][5].startswith(f"{pooled:.2f}")
    assert [cell[:4] for cell in page.table_with("fcs")[-1][1:]] == [
        f"{cases:.2f}",
        f"{pooled:.2f}",
    ]
    assert "Cox" not in page.text


def test_a_comparison_of_another_design_is_refused(tmp_path):
    case = CASES["weighted"]
    unweighted = bmi.compare(case.formula, case.data, methods=["fcs"], **QUICK)
    with pytest.raises(bmi.BayesmiError, match="another design"):
        bmi.write_report(imputed("weighted"), tmp_path / "a.html", comparison=unweighted)


def test_a_fine_gray_report_has_its_own_causes_curve_alone():
    _, picture, left_out = blocks_of(subject("fine-gray", by="x"), curves.survival)
    assert "incidence of cause relapse, by x" in picture.caption
    assert "log-rank tests concern cause-specific hazards" in left_out.text


def test_a_samples_table_one_stands_for_the_cohort():
    blocks = blocks_of(subject("case-cohort"), findings.patients)
    (table,) = (block for block in blocks if isinstance(block, Table))
    (events,) = (row.cells[1] for row in table.rows if row.cells[0] == "Events")
    cases = CASES["case-cohort"].data.status.sum()
    assert events == f"{cases} ({cases / 2000:.1%})"
    assert "weighted up to the cohort" in table.caption


def test_matched_sets_have_no_curves_follow_up_or_row_each():
    blocks = blocks_of(subject("matched"), curves.survival)
    assert not any(isinstance(block, Picture | Table) for block in blocks)
    assert "no survival curves" in text(blocks)
    blocks = blocks_of(subject("matched"), findings.patients)
    (table,) = (block for block in blocks if isinstance(block, Table))
    headings = [row.cells[0].split(",")[0] for row in table.rows if not row.indented]
    assert headings == ["Patients", "x", "z", "w", "Events"]
    assert "Median follow-up" not in text(blocks) + table.note
