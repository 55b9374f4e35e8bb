"""p(what was recorded of x | predictors) for a continuous x, by how it was measured.

Each kind also says where a gap's value may be, which ``filled`` turns into a value.
"""

from dataclasses import dataclass

import numpyro

from bayesmi.arrays import Floats, Namespace
from bayesmi.data.predictors import score
from bayesmi.joint.completions import total_by
from bayesmi.joint.covariates.continuous import Conditional, Interval
from bayesmi.joint.covariates.regression import CovariateModel
from bayesmi.joint.data import Data
from bayesmi.joint.site_priors import Parameters
from bayesmi.joint.terms import pick


@dataclass(frozen=True, eq=False)
class Exact:
    """Also serves for rounded values, whose intervals are in the data."""

    covariate: CovariateModel
    conditional: Conditional  # p(x | predictors)
    parameters: Parameters
    data: Data
    xp: Namespace

    def log_density(self) -> Floats:
        """By patient."""
        y, interval = self._scores, self.data.intervals.get(self.covariate.name)
        return self._counted * self.conditional.log_prob(y, interval, self.xp)

    def filled(self, u: Floats) -> dict[str, Floats]:
        """The value and the score of every patient, with T⁻¹(η + σu) in the gaps.

        The outcome says little about one gap, so u stays near its standard normal prior whatever θ
        is. That is far easier to sample than the values themselves.
        """
        name, data = self.covariate.name, self.data
        drawn = total_by(self._draw(u), data.gaps[name], len(data.weight), self.xp)
        y = self._scores + self._lacking * data.shared(self.covariate, drawn)
        return {score(name): y, name: self.covariate.variable.from_model(y, self.xp)}

    def _draw(self, u: Floats) -> Floats:
        return self.conditional.among(self.data.gaps[self.covariate.name]).draw(u, None, self.xp)

    @property
    def _scores(self) -> Floats:
        return self.data.patients.values[score(self.covariate.name)]

    @property
    def _lacking(self) -> Floats:
        return self.data.lacking[self.covariate.name]

    @property
    def _counted(self) -> Floats:
        return (self.data.weight - self._lacking) * self.data.measuring(self.covariate)


class ToLimits(Exact):
    """A quicker form, when the only intervals run from a value to no end."""

    def log_density(self) -> Floats:
        interval = self.data.intervals[self.covariate.name]
        return self._counted * self.conditional.log_prob_to_limits(self._scores, interval, self.xp)


class InBrackets(Exact):
    """A gap is known to lie in an interval, so it counts too, and is filled within that."""

    @property
    def _counted(self) -> Floats:
        return self.data.weight * self.data.measuring(self.covariate)

    def _draw(self, u: Floats) -> Floats:
        gaps = self.data.gaps[self.covariate.name]
        within = Interval(*(pick(ends, gaps) for ends in self.data.intervals[self.covariate.name]))
        return self.conditional.among(gaps).draw(u, within, self.xp)


class ByReadings(Exact):
    def log_density(self) -> Floats:
        """log p(y, readings) for a patient who has the true value y, and else log p(readings).

        By Bayes's rule p(readings) = p(y) · p(readings | y) / p(y | readings), at any y.
        """
        name, readings, xp = self.covariate.name, self.covariate.readings, self.xp
        assert readings is not None
        factor = readings.log_prior_factor(self.parameters, self.conditional.log_sd, xp)
        numpyro.factor(f"{name}_reliability_prior", factor)
        updated = self._given_readings()
        y = self._scores + self._lacking * updated.eta
        of_readings = readings.log_prob(self.parameters, y, self.data.readings[name], xp)
        joint = self.conditional.log_prob(y, None, xp) + of_readings
        return self.data.weight * joint - self._lacking * updated.log_prob(y, None, xp)

    def _draw(self, u: Floats) -> Floats:
        gaps = self.data.gaps[self.covariate.name]
        return self._given_readings().among(gaps).draw(u, None, self.xp)

    def _given_readings(self) -> Conditional:
        readings, read = self.covariate.readings, self.data.readings[self.covariate.name]
        assert readings is not None
        return readings.update(self.parameters, self.conditional, read, self.xp)


KINDS = {
    "exact": Exact,
    "intervals": Exact,
    "limits": ToLimits,
    "brackets": InBrackets,
    "readings": ByReadings,
}
