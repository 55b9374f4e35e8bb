import re

import docx
import numpy as np
import pytest

import bayesmi as bmi
from bayesmi.report import side_by_side
from bayesmi.report.blocks import Paragraph, Table
from bayesmi.report.subject import Presentation, Subject
from bayesmi.report.writing import write_blocks
from tests.cohorts import FORMULA, cohort
from tests.report.reports import (
    AWKWARD,
    SCRIPT,
    Page,
    word_tables,
)


def numbers(cell):
    return [float(x) for x in re.findall(r"\d+\.?\d*", cell)]


def test_the_page_has_every_part_and_the_results_own_numbers(awkward, awkward_page):
    page, result = Page(awkward_page), awkward.cox()
    assert "left out." not in page.text.lower()
    for caption in ("Table 1. Characteristics", "Table 2. Hazard ratios", "Schoenfeld", "Sterne"):
        assert caption in page.text
    header, *rows = page.table_with("Adjusted HR (95% CI)")
    cell = next(row for row in rows if row[0].startswith(SCRIPT))[
        header.index("Adjusted HR (95% CI)")
    ]
    expected = result.summary().set_index("term").loc["x", ["hr", "hr_lower", "hr_upper"]]
    assert numbers(cell) == pytest.approx(list(expected), abs=0.005)
    curved, proportional = (table for table in page.tables if "F (D1)" in table[0])
    assert float(curved[1][1]) == round(result.nonlinearity_test("z").statistic.item(), 2)
    with pytest.warns(bmi.ImputationWarning, match="lost power"):
        tests = result.ph_test(overall=True)
    assert [float(row[1]) for row in proportional[1:]] == list(tests.statistic.round(2))
    assert "lost power" not in page.text
    assert "Tests have less power for" in page.text
    assert "no drift" not in page.text


def test_word_has_the_same_tables_and_pictures_and_labels_stay_text(
    awkward, awkward_page, tmp_path
):
    path = tmp_path / "a.docx"
    bmi.write_report(awkward, path, labels=AWKWARD, by="g", time_unit="<b>")
    page, document = Page(awkward_page), docx.Document(path)
    assert word_tables(path) == page.tables
    assert len(document.inline_shapes) == page.tags.count("img")
    assert not {"script", "b"} & set(page.tags)
    prose = " ".join(paragraph.text for paragraph in document.paragraphs)
    for label in [*AWKWARD.values(), "</td>"]:
        assert label in page.text
        assert label in prose


def test_word_takes_control_characters(tmp_path):
    write_blocks("a\x00" * 200, [Paragraph("年齢\x0b")], tmp_path / "a.docx", overwrite=False)
    assert docx.Document(tmp_path / "a.docx").paragraphs[1].text == "年齢\ufffd"


def test_methods_stand_side_by_side_in_the_main_tables_units():
    data, formula = cohort(300).dropna(subset="b"), "Surv(time, status) ~ x + z"
    options = {"m": 3, "seed": 1, "progress": False}
    imputations = bmi.impute(formula, data, method="fcs", **options)
    methods = ["complete-case", "fcs", "aipw"]
    compared = bmi.compare(formula, data, methods=methods, bootstrap=20, **options)
    subject = Subject(imputations, imputations.cox(), Presentation(per={"x": 0.5}), compared)
    table = next(block for block in side_by_side.methods(subject) if isinstance(block, Table))
    assert list(table.header[1:]) == methods
    for method, cell in zip(methods, table.rows[0].cells[1:], strict=True):
        expected = compared.results[method].summary().loc[0, ["hr", "hr_lower", "hr_upper"]]
        assert numbers(cell) == pytest.approx(np.sqrt(list(expected)), abs=0.005)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.pdf", {}, "must end in .html or .docx"),
        ("a.html", {"labels": {"xx": "X"}}, "Did you mean 'x'"),
        ("a.html", {"per": {"x": 0}}, "must be a number"),
        ("a.html", {"per": {"g": 2}}, "continuous covariate in per"),
        ("a.html", {"by": "z"}, "fewer groups"),
        ("a.html", {"comparison": "fcs"}, "result of bayesmi.compare"),
    ],
)
def test_bad_arguments_write_nothing(awkward, tmp_path, name, options, message):
    with pytest.raises(bmi.BayesmiError, match=message):
        bmi.write_report(awkward, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_another_models_comparison_and_an_existing_file_are_refused(awkward, awkward_page):
    other = bmi.compare(FORMULA, awkward.data, methods="fcs", m=2, seed=1, progress=False)
    with pytest.raises(bmi.BayesmiError, match="other terms"):
        bmi.write_report(awkward, awkward_page.with_name("b.html"), comparison=other)
    with pytest.raises(bmi.BayesmiError, match="overwrite=True"):
        bmi.write_report(awkward, awkward_page)
