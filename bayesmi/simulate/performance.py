"""Performance measures with their Monte Carlo standard errors (Morris et al., 2019)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayesmi.formatting import Shown
from bayesmi.simulate.replicates import Record
from bayesmi.simulate.scenarios import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURED = ["estimate", "se", "lower", "upper", "rejected"]
_MEASURES = ["bias", "bias_vs_full", "empirical_se", "model_se", "coverage", "rmse", "rejection"]


class _Measure(NamedTuple):
    value: float
    mcse: float


def _mean(x: pd.Series) -> _Measure:
    x = x.dropna()
    if x.empty:
        return _Measure(np.nan, np.nan)
    return _Measure(x.mean(), x.std() / np.sqrt(len(x)))


def _spread(x: pd.Series) -> _Measure:
    sd = x.std()
    return _Measure(sd, sd / np.sqrt(2 * max(x.count() - 1, 1)))


def _share(x: pd.Series) -> _Measure:
    share = x.mean()
    return _Measure(share, np.sqrt(share * (1 - share) / max(x.count(), 1)))


def _root_mean(squares: pd.Series) -> _Measure:
    mean = _mean(squares)
    root = np.sqrt(mean.value)
    return _Measure(root, mean.mcse / (2 * root) if root > 0 else np.nan)


def _measures(own: pd.DataFrame, truth: float, full: pd.Series) -> dict[str, float]:
    """Each measure and its ``_mcse``, for one method's estimates of one estimand."""
    estimate = own["estimate"]
    covered = ((own["lower"] <= truth) & (truth <= own["upper"])).astype(float)
    measures = {
        "bias": _mean(estimate - truth),
        "bias_vs_full": _mean(estimate - full.reindex(own.index)),
        "empirical_se": _spread(estimate),
        "model_se": _root_mean(own["se"] ** 2),
        "coverage": _share(covered.where(estimate.notna())),
        "rmse": _root_mean((estimate - truth) ** 2),
        "rejection": _share(own["rejected"]),
    }
    columns = {}
    for name, measure in measures.items():
        columns[name] = measure.value
        columns[f"{name}_mcse"] = measure.mcse
    return columns


@dataclass(frozen=True, eq=False, repr=False)
class Study(Shown):
    """The finished replicates of one scenario."""

    scenario: Scenario
    _records: Sequence[Record]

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
        fits = self.fits
        estimates = self.estimates.set_index("replicate")
        rows = []
        methods = self.scenario.methods
        reference = next((label for label, m in methods.items() if m.name == "full"), None)
        for estimand in self.scenario.estimands:
            found = estimates[estimates["estimand"] == estimand.name]
            full = found.loc[found["method"] == reference, "estimate"]
            for label in methods:
                own = found[found["method"] == label]
                runs = fits[fits["method"] == label]
                failed = runs["error"] != ""
                if own.empty and not failed.all():
                    continue  # The method ran, but has no such estimand.
                row = {
                    "scenario": self.scenario.name,
                    "estimand": estimand.name,
                    "method": label,
                    "truth": float(estimand.truth),
                    "n": len(own),
                    "failed": failed.sum(),
                    "warned": (~failed & (runs["warning"] != "")).sum(),
                }
                rows.append(row | _measures(own, estimand.truth, full))
        columns = ["scenario", "estimand", "method", "truth", "n", "failed", "warned"]
        for name in _MEASURES:
            columns += [name, f"{name}_mcse"]
        return pd.DataFrame(rows, columns=columns)

    def plot(self, measure: str = "bias", *, ax: "Axes | None" = None) -> "Axes":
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
