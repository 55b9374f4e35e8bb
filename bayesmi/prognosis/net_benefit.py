"""The net benefit of treating those whose risk is over a threshold p (Vickers et al., 2008).

It is q (F − (1 − F) p / (1 − p)), where q is their share and F their Aalen–Johansen risk.
"""

import numpy as np

from bayesmi.arrays import Bools
from bayesmi.data.risk_table import RiskTable
from bayesmi.prognosis.horizon import Horizon, Influenced


def net_benefit(horizon: Horizon, treated: Bools, threshold: float) -> Influenced:
    share, (risk, of_risk) = horizon.mean(1.0 * treated), _risk_among(horizon, treated)
    gain = (risk - threshold) / (1 - threshold)
    influence = gain * share.influence + share.estimate * of_risk / (1 - threshold)
    return Influenced(share.estimate * gain, influence)


def _risk_among(horizon: Horizon, rows: Bools) -> Influenced:
    influence = np.zeros(len(rows))
    if not (rows & horizon.is_case).any():
        return Influenced(0.0, influence)
    table = RiskTable.build(horizon.outcome.take(rows), horizon.weights[rows])
    survival, incidence = table.states[:2]
    slopes = np.outer([1, 0], survival[:-1]) - (incidence[-1] - incidence[1:]) * table.odds
    influence[rows] = table.influence(slopes)
    return Influenced(float(incidence[-1]), influence)
