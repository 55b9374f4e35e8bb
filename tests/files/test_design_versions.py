"""A saved fit of each study design and part of the model, and its imputations.

Never make them again. Beside them, in designs*.json, are the results that they gave when they
were written.
"""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import bayesmi as bmi
from bayesmi.imputation.imputations import data_sets
from bayesmi.workflow.analyses import fit_as_imputed
from tests.files.saved import SHORT_CHAINS

HERE = Path(__file__).parent
CASES = {
    f"{path.parent.name}/{name}": case
    for path in sorted(HERE.glob("version*/designs*.json"))
    for name, case in json.loads(path.read_text()).items()
}

pytestmark = SHORT_CHAINS


def opened_and_saved_again(name, folder):
    original = bmi.load(HERE / f"{name}.nc")
    original.save(folder / "again.nc")
    return original, bmi.load(folder / "again.nc")


def check_cells(imputations, expected):
    cells = data_sets(imputations).cells
    assert list(cells) == list(expected)
    for column, fills in expected.items():
        assert_allclose(cells[column][:, :6], fills, rtol=1e-8)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "coef" in case])
@pytest.mark.filterwarnings("ignore:This posterior counts stand-ins")
# Under its delta, one model fills in negative values of a positive y.
@pytest.mark.filterwarnings("ignore:.*for 'y' are negative:bayesmi.ImputationWarning")
def test_a_fit_opens_with_its_results(name, tmp_path):
    expected = CASES[name]
    for fit in opened_and_saved_again(name, tmp_path):
        assert_allclose(fit.summary().coef, expected["coef"], rtol=1e-8)
        check_cells(fit.impute(3), expected["cells"])
        for table, estimates in expected["tables"].items():
            assert_allclose(getattr(fit, table)().estimate, estimates, rtol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_imputations_open_with_their_design(name, tmp_path):
    expected = CASES[name]
    for imputations in opened_and_saved_again(f"{name}-imputations", tmp_path):
        check_cells(imputations, expected["cells"])
        if "traces" in expected:
            assert_allclose(imputations.traces["mean"], expected["traces"], rtol=1e-8)
        pooled = fit_as_imputed(imputations).summary()
        # A frailty's variance is found by a search, to about this precision.
        assert_allclose(pooled.coef, expected["pooled"], rtol=1e-4)
        assert_allclose(pooled.se, expected["se"], rtol=1e-4)
