"""Whether a misfit could move the answer, given the share of the patients whose fills it affects.

Left in the model, a misfit of χ² that affects a share s of the patients moves no coefficient by
more than about s · √χ² standard errors. Flexibility is spent only where that is large enough.
"""

from collections.abc import Iterable

import numpy as np

from bayesmi.data.cohort import Cohort

# In standard errors. A covariate's model acts on the coefficients only through the fills' spread
# and place, so its misfits reach less of that bound than a hazard's own do.
LEAST_HAZARD_SHIFT = 0.3
LEAST_COVARIATE_SHIFT = 0.5


def share_missing(cohort: Cohort, names: Iterable[str]) -> float:
    """Those who lack any of these variables; or if all are complete, who have any gap."""
    gaps = [cohort.gaps[name] for name in names if name in cohort.gaps] or [*cohort.gaps.values()]
    lacking = np.zeros(cohort.n_patients, bool)
    lacking[np.concatenate(gaps)] = True
    return float(lacking.mean())


def least_misfit(cohort: Cohort, names: Iterable[str], shift: float) -> float:
    """The χ² in these variables at which a coefficient could move by ``shift``."""
    return (shift / share_missing(cohort, names)) ** 2
