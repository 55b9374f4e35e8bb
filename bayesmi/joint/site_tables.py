"""Tables of parameters, picked from many sites at once.

The sites stand end to end in one vector. A table is then a list of places in it, so the code that
fills it is the same for any number of sites.
"""

from collections.abc import Mapping

import numpy as np

from bayesmi.arrays import Floats, Ints, Namespace
from bayesmi.joint.layout import Layout
from bayesmi.joint.pytrees import static, unsaved_pytree
from bayesmi.joint.site_priors import Parameters, Prior
from bayesmi.joint.terms import pick


def site_places(priors: Mapping[str, Prior]) -> dict[str, Floats]:
    """The place of each site's elements in ``end_to_end``. Place 0 stands for the number 0."""
    layout = Layout.of({site: prior.mean.shape for site, prior in priors.items()})
    return layout.unravel(1.0 + np.arange(layout.size))


def end_to_end(priors: Mapping[str, Prior], parameters: Parameters, xp: Namespace) -> Floats:
    return xp.concatenate([np.zeros(1), *(parameters[site].ravel() for site in priors)])


@unsaved_pytree
class SiteTables:
    layout: Layout = static()
    places: Ints

    @classmethod
    def build(cls, tables: Mapping[str, Floats]) -> "SiteTables":
        """From tables that hold ``site_places`` where they are to hold parameters."""
        layout = Layout.of({name: table.shape for name, table in tables.items()})
        return cls(layout, layout.ravel(tables).astype(int))

    def of(self, theta: Floats, xp: Namespace) -> dict[str, Floats]:
        """``theta`` is from ``end_to_end``."""
        return self.layout.unravel(pick(theta, self.places), xp)
