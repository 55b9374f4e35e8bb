import numpy as np
import pandas as pd
import pytest

import bayesmi as bmi
from tests.datasets import pbc


@pytest.mark.parametrize(
    ("text", "escaped"),
    [
        ("<script>", r"\textless{}script\textgreater{}"),
        ("=1+1", "=1+1"),
        ("50% & $x_1$", r"50\% \& \$x\_1\$"),
        (r"\input{x}#", r"\textbackslash input\{x\}\#"),
        ("a^b~c|d", r"a\textasciicircum b\textasciitilde c\textbar{}d"),
        ("[0, 5)", "{[}0, 5)"),
        ("*one\n\ntwo--three", "{*}one two-{}-three"),
        ("age ≥ 60 × sex", r"age $\geq$ 60 $\times$ sex"),
        ("Возраст 年齢", "Возраст 年齢"),
    ],
)
def test_cells_and_headings_stay_text(text, escaped):
    lines = bmi.to_latex(pd.DataFrame({text: [text]})).splitlines()
    assert lines[2] == lines[4] == escaped + r" \\"


def test_numbers_gaps_and_a_named_index():
    table = pd.DataFrame({"n": [3, 4], "hr": [1.23456, np.nan]}, pd.Index(["a_1", "b"], name="g"))
    lines = bmi.to_latex(table).splitlines()
    assert lines[0] == r"\begin{tabular}{lrr}"
    assert lines[4:6] == [r"a\_1 & 3 & 1.23 \\", r"b & 4 &  \\"]


def test_a_result_keeps_its_shape():
    result = bmi.cox("Surv(time, status == 2) ~ age + sex", pbc())
    table = result.table(labels={"sex": "Sex & gender"})
    rows = [line for line in bmi.to_latex(table).splitlines() if line.endswith(r"\\")]
    assert [row.count(" & ") + 1 for row in rows] == [table.shape[1]] * (len(table) + 1)
    with pytest.raises(bmi.BayesmiError, match="found CoxResult"):
        bmi.to_latex(result)


def test_limits_for_display_drop_nothing():
    table = pd.DataFrame({"a": range(30), "b": "x", "c": "y"})
    with pd.option_context("styler.render.max_rows", 3, "styler.render.max_columns", 1):
        limited = bmi.to_latex(table)
    assert limited == bmi.to_latex(table)
    assert limited.count("x & y") == 30
