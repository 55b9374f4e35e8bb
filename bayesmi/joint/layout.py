"""Between a dict of arrays by site and one flat vector."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayesmi.arrays import Floats, Ints, Namespace

Sites: TypeAlias = Mapping[str, Floats]


@dataclass(frozen=True)
class Layout:
    """As JAX's ``ravel_pytree``, but it also runs on NumPy, where it costs no compilation."""

    sites: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, shapes: Mapping[str, tuple[int, ...]]) -> "Layout":
        return cls(tuple(shapes), tuple(shapes.values()))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def by_site(self) -> dict[str, tuple[int, ...]]:
        return dict(zip(self.sites, self.shapes, strict=True))

    def places(self) -> dict[str, Ints]:
        """Where each site's elements stand in the vector."""
        return {site: x.astype(int) for site, x in self.unravel(np.arange(1.0 * self.size)).items()}

    def ravel(self, values: Sites) -> Floats:
        """One vector. A site that is absent, or shorter than its shape, is filled with zeros."""
        flat = np.zeros(self.size)
        for site, room in self.unravel(flat).items():
            if site in values:
                room.flat[: np.size(values[site])] = values[site]
        return flat

    def unravel(self, flat: Floats, xp: Namespace = np) -> dict[str, Floats]:
        """The sites of vectors that run along the last axis."""
        ends = list(itertools.accumulate(math.prod(shape) for shape in self.shapes))
        pieces = xp.split(flat, ends[:-1], axis=-1) if ends else []
        return {
            site: piece.reshape(*flat.shape[:-1], *shape)
            for site, shape, piece in zip(self.sites, self.shapes, pieces, strict=True)
        }
