"""Refuse a computation that would not fit in memory, before it starts."""

import contextlib
from pathlib import Path

import psutil

from bayesmi.errors import BayesmiError
from bayesmi.joint.completions import count_completions
from bayesmi.joint.plan import Plan
from bayesmi.joint.sampling import FIRST_DRAWS, Settings, count_cores


def memory_limit() -> float:
    """The machine's free memory, or its container's limit if that is lower."""
    limit = float(psutil.virtual_memory().available)
    with contextlib.suppress(OSError, ValueError):
        limit = min(limit, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def require_memory(needs: dict[str, float]) -> None:
    """``needs`` maps what the user could change to the bytes that it governs."""
    total, limit = sum(needs.values()), memory_limit()
    if total > limit:
        raise BayesmiError(
            f"This needs an estimated {total / 1e9:,.1f} GB of memory, past the limit of "
            f"{limit / 1e9:,.1f} GB that is free. {max(needs, key=needs.__getitem__)}"
        )


def sampling_needs(plan: Plan, settings: Settings) -> dict[str, float]:
    cohort, size = plan.cohort, len(plan.start)
    rows, patients = len(cohort.outcome.exit), len(cohort.outcome.first)
    threads = min(settings.chains, count_cores())
    dummies = sum(len(r.variable.levels) for r in plan.discrete)
    cells = sum(plan.intervals for hazard in plan.hazards if hazard.design.distinct_bases)
    # Doubles per row in one gradient: its own values and their derivatives.
    width = 3 * (dummies + cells) + 8 * len(plan.hazards) + 10
    per_row = width + 2 * len(cohort.censoring_design.columns) + 30 * len(plan.continuous)
    extra = count_completions(plan).sum() - patients if settings.discrete == "marginalise" else 0
    gaps = sum(map(len, cohort.gaps.values()))
    draws = max((settings.draws or 4 * FIRST_DRAWS) * settings.chains, settings.keep)
    return {
        "Use fewer rows, covariates or intervals.": 8.0 * (threads + 1) * rows * per_row,
        "Summing out the discrete gaps takes most of it: use discrete='gibbs'.": (
            8.0 * (threads + 1) * extra * rows / patients * width
        ),
        f"Its {size:,} parameters take most of it: use fewer strata, levels or intervals.": (
            80.0 * size**2
        ),
        "Use fewer draws, chains or imputations.": 16.0
        * (draws * (size + 30) + settings.keep * gaps),
    }
