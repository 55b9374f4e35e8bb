"""Readers of the two kinds of report, and a cohort whose every word could be taken for code."""

from html.parser import HTMLParser

import docx
import numpy as np

import bayesmi as bmi
from bayesmi.report import joint_model, methods, writing
from bayesmi.report.blocks import Paragraph, Table
from tests.cohorts import cohort

SCRIPT = "<script>document.title='ran'</script>"
AWKWARD = {
    "x": SCRIPT,
    "z": "50% & $x_1$ Возраст",
    "b": "=1+1",
    "g": '"><img src=x onerror="document.title=`ran`">',
}


def awkward_imputations():
    data = cohort(200)
    data["g"] = np.resize(["{{ 7 * 7 }}", "</td>"], len(data))
    formula = "Surv(time, status) ~ x + b + rcs(z, knots=3) + g"
    return bmi.impute(formula, data, method="smc", m=3, iterations=2, seed=1, progress=False)


class Page(HTMLParser):
    """A page's tags, its text, and its tables as lists of rows."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.tables, self.in_cell = [], "", [], False
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag):
        self.in_cell = False

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.tables[-1][-1][-1] += data

    def table_with(self, heading):
        return next(table for table in self.tables if heading in table[0])


def word_tables(path):
    tables = docx.Document(path).tables
    return [[[cell.text for cell in row.cells] for row in table.rows] for table in tables]


def only_sections(monkeypatch, *sections):
    """Reports have the methods and these, without the time that the others take."""
    monkeypatch.setattr(writing, "_MAIN_TEXT", [methods.draft, *sections])
    monkeypatch.setattr(writing, "_SUPPLEMENT", [methods.details, joint_model.covariate_models])


def blocks_of(subject, *sections):
    return [block for own in sections for block in writing._with_caveats(own, subject, set())]


def methods_of(subject):
    """Those of the main text and the supplement, with the cells of its table."""
    words = []
    for block in blocks_of(subject, methods.draft, methods.details, joint_model.covariate_models):
        if isinstance(block, Table):
            words += [*(" | ".join(row.cells) for row in block.rows), block.note]
        elif isinstance(block, Paragraph):
            words.append(block.text)
    return " ".join(words)
