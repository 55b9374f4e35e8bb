import pytest

import bayesmi as bmi
from tests.prognosis.cohorts import FORMULA, QUIET, cohort, with_gaps


@pytest.fixture(scope="session")
def developed():
    return bmi.impute(FORMULA + " + u", with_gaps(cohort(3000)), m=20, seed=1, **QUIET)
