"""p(what was recorded of x | predictors) for a continuous x, by how it was measured.

Each kind also says where a gap's value may be, which ``draw`` turns into a score.
"""

from dataclasses import dataclass

import numpyro

from bayesmi.arrays import Floats, Namespace
from bayesmi.joint.covariates.continuous import Conditional
from bayesmi.joint.covariates.readings import Measured, Readings
from bayesmi.joint.covariates.recorded import Patients, Recorded
from bayesmi.joint.covariates.stacks import ContinuousStack
from bayesmi.joint.site_priors import Parameters


@dataclass(frozen=True, eq=False)
class Exact:
    """The covariates of a stack, or one of them."""

    stack: ContinuousStack
    conditional: Conditional  # p(x | predictors)
    recorded: Recorded
    parameters: Parameters
    patients: Patients
    xp: Namespace

    def log_density(self) -> Floats:
        """By patient."""
        return self._observed * self.conditional.log_prob(self.recorded.scores, None, self.xp)

    def draw(self, u: Floats) -> Floats:
        """The score that u stands for in a gap."""
        return self.conditional.draw(u, None, self.xp)

    @property
    def _counted(self) -> Floats:
        weight, measuring = self.patients.weight, self.recorded.measuring
        return weight if measuring is None else weight * measuring

    @property
    def _observed(self) -> Floats:
        return self._counted * (1 - self.recorded.lacking)


class InIntervals(Exact):
    """A value that is rounded, or in a pile, stands for an interval."""

    def log_density(self) -> Floats:
        y, interval = self.recorded.scores, self.recorded.interval
        return self._observed * self.conditional.log_prob(y, interval, self.xp)


class ToLimits(Exact):
    """A quicker form, when the only intervals run from a value to no end."""

    def log_density(self) -> Floats:
        y, interval = self.recorded.scores, self.recorded.interval
        assert interval is not None
        return self._observed * self.conditional.log_prob_to_limits(y, interval, self.xp)


class InBrackets(Exact):
    """A gap is known to lie in an interval, so it counts too, and is filled within that."""

    def log_density(self) -> Floats:
        y, interval = self.recorded.scores, self.recorded.interval
        return self._counted * self.conditional.log_prob(y, interval, self.xp)

    def draw(self, u: Floats) -> Floats:
        return self.conditional.draw(u, self.recorded.interval, self.xp)


class ByReadings(Exact):
    def log_density(self) -> Floats:
        """log p(y, readings) for a patient who has the true value y, and else log p(readings).

        By Bayes's rule p(readings) = p(y) · p(readings | y) / p(y | readings), at any y.
        """
        readings, lacking, xp = self._readings, self.recorded.lacking, self.xp
        factor = readings.log_prior_factor(self.parameters, self.conditional.log_sd, xp)
        numpyro.factor(f"{readings.name}_reliability_prior", factor)
        updated = self._given_readings()
        y = self.recorded.scores + lacking * updated.eta
        of_readings = readings.log_prob(self.parameters, y, self._read, xp)
        joint = self.conditional.log_prob(y, None, xp) + of_readings
        return self.patients.weight * (joint - lacking * updated.log_prob(y, None, xp))

    def draw(self, u: Floats) -> Floats:
        return self._given_readings().draw(u, None, self.xp)

    def _given_readings(self) -> Conditional:
        return self._readings.update(self.parameters, self.conditional, self._read, self.xp)

    @property
    def _readings(self) -> Readings:
        assert self.stack.readings is not None
        return self.stack.readings

    @property
    def _read(self) -> Measured:
        return self.patients.readings[self._readings.name]


KINDS = {
    "exact": Exact,
    "intervals": InIntervals,
    "limits": ToLimits,
    "brackets": InBrackets,
    "readings": ByReadings,
}
