"""Seeded draws of turnout: a lognormal factor of mean 1 on the demand of each area and type."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float

from stjax.io.errors import InputError
from stjax.io.geo.geography import Geography
from stjax.io.tables.ids import Index
from stjax.study.features.scenarios import ScenariosSection

# The waves that add up to a field. Its variance and correlation are exact for any number of them,
# and with this many, two places are also close to jointly normal.
_WAVES = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Turnout:
    """The logarithms of the factors are normal. Those of two areas d km apart have the correlation
    exp(−d / correlation_length), times `type_correlation` if their types differ."""

    spec: ScenariosSection
    spread: Float[np.ndarray, " types"]
    centres: Float[np.ndarray, "areas 2"]

    @classmethod
    def of(cls, spec: ScenariosSection, types: Index, geography: Geography) -> Self:
        area, share = geography.area_of_point, geography.share
        centres = np.zeros((area.max() + 1, 2))
        if 0 < spec.correlation_length < np.inf:
            if geography.point_xy is None:
                raise InputError(
                    "scenarios.correlation_length needs the coordinates of areas and stations. "
                    "Without them it can be 0, for independent areas, or inf."
                )
            np.add.at(centres, area, share[:, None] * geography.point_xy)
        return cls(spec, _spread(spec, types), centres)

    def draw(self, number: int, *, fresh: bool = False) -> Float[np.ndarray, "areas types"]:
        """One draw. Each has its own random stream, so asking for more changes none of them."""
        rng = np.random.default_rng([self.spec.seed, int(fresh), number])
        fields, shared = self._fields(rng, 1 + len(self.spread)), self.spec.type_correlation
        normal = np.sqrt(shared) * fields[:, :1] + np.sqrt(1 - shared) * fields[:, 1:]
        variance = np.log1p(self.spread**2)
        return np.exp(np.sqrt(variance) * normal - variance / 2)

    def _fields(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "areas count"]:
        """Uncorrelated fields that are standard normal at each area, by the spectral method.

        Unlike a factorisation of the covariance, this takes time in proportion to the areas.
        """
        length, shape = self.spec.correlation_length, (len(self.centres), count)
        if length == 0:
            return rng.standard_normal(shape)
        if length == np.inf:
            return np.broadcast_to(rng.standard_normal(count), shape)
        # The spectrum of exp(−d) is the Cauchy distribution.
        frequency = rng.standard_normal((2, _WAVES)) / abs(rng.standard_normal(_WAVES))
        phase = self.centres @ frequency / length
        even, odd = rng.standard_normal((2, _WAVES, count)) / np.sqrt(_WAVES)
        return np.cos(phase) @ even + np.sin(phase) @ odd


def _spread(spec: ScenariosSection, types: Index) -> Float[np.ndarray, " types"]:
    if not isinstance(spec.spread, dict):
        return np.full(len(types), spec.spread)
    if unknown := [name for name in spec.spread if name not in types.ids]:
        raise InputError(*(f"scenarios.spread: {types.unknown(name)}" for name in unknown))
    return np.array([spec.spread.get(kind, 0.0) for kind in types.ids])
