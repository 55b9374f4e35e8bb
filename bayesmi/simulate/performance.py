"""Performance measures with their Monte Carlo standard errors (Morris et al., 2019)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmi.analysis.tables import Shown
from bayesmi.simulate.scenarios import Scenario

_MEASURED = ["estimate", "se", "lower", "upper", "rejected"]
_MEASURES = ["bias", "bias_vs_full", "empirical_se", "model_se", "coverage", "rmse", "rejection"]


def _mean(x: pd.Series) -> tuple[float, float]:
    x = x.dropna()
    return (x.mean(), x.std() / np.sqrt(len(x))) if len(x) else (np.nan, np.nan)


def _share(x: pd.Series) -> tuple[float, float]:
    share, count = x.mean(), max(x.count(), 1)
    return share, np.sqrt(share * (1 - share) / count)


def _root_mean(squares: pd.Series) -> tuple[float, float]:
    mean, error = _mean(squares)
    return np.sqrt(mean), error / (2 * np.sqrt(mean)) if mean > 0 else np.nan


def _measures(own: pd.DataFrame, truth: float, full: pd.Series) -> list[float]:
    estimate, spread = own["estimate"], own["estimate"].std()
    covered = ((own["lower"] <= truth) & (truth <= own["upper"])).astype(float)
    return [
        *_mean(estimate - truth),
        *_mean(estimate - full.reindex(own.index)),
        spread,
        spread / np.sqrt(2 * max(estimate.count() - 1, 1)),
        *_root_mean(own["se"] ** 2),
        *_share(covered.where(estimate.notna())),
        *_root_mean((estimate - truth) ** 2),
        *_share(own["rejected"]),
    ]


@dataclass(frozen=True, eq=False, repr=False)
class Study(Shown):
    """The finished replicates of one scenario."""

    scenario: Scenario
    _records: Sequence[dict[str, Any]]

    @property
    def fits(self) -> pd.DataFrame:
        """Columns ``replicate, method, seconds, error, warning``: one row per fit."""
        return pd.DataFrame(
            self._records, columns=["replicate", "method", "seconds", "error", "warning"]
        )

    @property
    def estimates(self) -> pd.DataFrame:
        """Columns ``replicate, method, estimand, estimate, se, lower, upper, rejected``."""
        rows = [
            {
                "replicate": record["replicate"],
                "method": record["method"],
                "estimand": name,
                **found,
            }
            for record in self._records
            for name, found in record["estimands"].items()
            if found
        ]
        table = pd.DataFrame(rows, columns=["replicate", "method", "estimand", *_MEASURED])
        return table.astype(dict.fromkeys(_MEASURED, float))

    def summary(self) -> pd.DataFrame:
        """One row per estimand and method. Each measure is followed by its ``_mcse``.

        ``failed`` fits gave no finite result and are left out. ``warned`` ones had a convergence
        warning and are kept. ``bias_vs_full`` is the mean difference from the fit to the same data
        before its gaps, and ``model_se`` is the root mean squared SE.
        """
        fits, estimates, rows = self.fits, self.estimates.set_index("replicate"), []
        methods = self.scenario.methods
        reference = next((label for label, m in methods.items() if m.name == "full"), None)
        for estimand in self.scenario.estimands:
            found = estimates[estimates["estimand"] == estimand.name]
            full = found.loc[found["method"] == reference, "estimate"]
            for label in methods:
                own, runs = found[found["method"] == label], fits[fits["method"] == label]
                failed = runs["error"] != ""
                if len(own) or failed.all():
                    counts = len(own), failed.sum(), (~failed & (runs["warning"] != "")).sum()
                    head = self.scenario.name, estimand.name, label, float(estimand.truth), *counts
                    rows.append([*head, *_measures(own, estimand.truth, full)])
        columns = ["scenario", "estimand", "method", "truth", "n", "failed", "warned"]
        return pd.DataFrame(
            rows, columns=columns + [m + s for m in _MEASURES for s in ("", "_mcse")]
        )

    def plot(self, measure: str = "bias", *, ax: Any = None) -> Any:
        """One measure with its 95% Monte Carlo interval, by estimand and method."""
        from bayesmi.plot import performance

        return performance(self.summary(), measure, ax=ax)

    def _shown(self) -> tuple[list[str], pd.DataFrame]:
        fits = self.fits
        lines = [f"{self.scenario.name}: {fits['replicate'].nunique()} replicates"]
        for label, errors in fits[fits["error"] != ""].groupby("method", sort=False)["error"]:
            lines.append(f"{label} failed {len(errors)} times, first with: {errors.iloc[0]}")
        table = self.summary()
        hidden = [name for name in table if name.endswith("_mcse") and name != "bias_mcse"]
        return lines, table.drop(columns=["scenario", "bias_vs_full", *hidden])
