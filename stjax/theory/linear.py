"""`solve_linear`: the plan for constant rates and two-piece linear costs, in continuous time."""

from typing import Any, Unpack

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from stjax.kernels.choice import Scalar
from stjax.model import validation
from stjax.model.demand import DemandSide
from stjax.solvers.options import Settings
from stjax.solvers.run import run
from stjax.solvers.solution import AbstractSolution
from stjax.theory.rates import BoughtRates, ConstantRates, ExactSlots


class LinearSolution(AbstractSolution):
    """A certified plan in continuous time. It has the fields of `Solution` that need no periods.

    Examples:
        >>> queue = stjax.theory.solve_linear(
        ...     demand=[[4.0]], spatial_cost=[[1.0]], reward=9.0, rate=2.0, sensitivity=1.0
        ... )
        >>> print(queue.price([0.0, 1.0, 3.0]).round(2))
        [[2. 1. 0.]]
    """

    _demand: DemandSide
    _supply: ConstantRates | BoughtRates

    __repr__ = AbstractSolution.__repr__

    @property
    def _demand_side(self) -> DemandSide:
        return self._demand

    @property
    def _rates(self) -> ConstantRates:
        if isinstance(self._supply, ConstantRates):
            return self._supply
        return self._supply.bought(self._read("rate", self._result.service.decision))

    @property
    def rate(self) -> Float[Array, " stations"]:
        """The mass that each station serves per unit of time: as given, or as a budget bought."""
        return self._rates.rate

    @property
    def budget_value(self) -> Scalar:
        """The welfare gained from one more unit of the budget, which scales every wait down."""
        if isinstance(self._supply, ConstantRates):
            raise AttributeError("This solve had no budget.")
        return self.temporal_cost / self._supply.budget

    @property
    def slots(self) -> ExactSlots:
        """The finite-slot menu that carries out the plan."""
        return self._rates.slots(self.eta, self.flow)

    def price(self, times: ArrayLike) -> Float[Array, "stations times"]:
        """The envy-free price at each station and time."""
        times = validation.as_float("times", times, self.welfare.dtype)
        return self._rates.price(self.eta, times.ravel()).reshape(-1, *times.shape)


def solve_linear(
    *,
    demand: ArrayLike,
    spatial_cost: Any,
    reward: ArrayLike,
    rate: ArrayLike | None = None,
    sensitivity: ArrayLike,
    early: ArrayLike = jnp.inf,
    late: ArrayLike = 1.0,
    budget: ArrayLike | None = None,
    unit_cost: ArrayLike | None = None,
    **options: Unpack[Settings],
) -> LinearSolution:
    """Solve for stations that serve `rate` per unit of time, with no start and no end.

    Type j pays `sensitivity[j] * early` per unit of time before 0 and `sensitivity[j] * late` after
    it. The options are those of `solve`, where `smoothing` softens only the choice of station.

    With a `budget`, the rates are chosen too, as in the paper's (CA). Station i then serves at
    `scale[i] * rate[i]`, where Σ unit_cost·scale ≤ budget, and the certificate covers every such
    choice. A `smoothing` also softens that choice. For limits on the scales, use `stjax.allocate`.

    Args:
        demand: The mass at each point, by type.
        spatial_cost: A matrix, a `Distance`, a `PairCost` or a `SparseCost`, as in `Problem`.
        reward: What serving one unit earns: one number, or one for each type.
        rate: The mass that a station serves per unit of time: one number, or one for each station.
            With a budget it is what one unit of scale provides, and is 1 by default.
        sensitivity: The factor on each type's temporal cost. They must all differ.
        early: The cost of each unit of time before 0, or inf to forbid that side.
        late: The same after 0.
        budget: The money to spend on the rates.
        unit_cost: The price of one unit of scale, likewise one or one for each. The default is 1.

    Examples:
        >>> queue = stjax.theory.solve_linear(
        ...     demand=[[4.0]], spatial_cost=[[1.0]], reward=9.0, rate=2.0, sensitivity=1.0
        ... )
        >>> print(f"{queue.welfare:.3f} {queue.slots.end[0, 0]:.3f}")
        28.000 2.000

        For one type, a budget goes in proportion to the demand that is nearest (Proposition 9).

        >>> town = {"demand": [[3.0], [1.0]], "spatial_cost": [[0.0, 1.0], [1.0, 0.0]]}
        >>> best = stjax.theory.solve_linear(**town, reward=9.0, sensitivity=1.0, budget=8.0)
        >>> print(best.rate.round(2), best.budget_value.round(3))
        [6. 2.] 0.125
    """
    if budget is None and (rate is None or unit_cost is not None):
        raise TypeError("solve_linear needs a rate or a budget, and unit_cost goes with a budget.")
    rate = 1.0 if rate is None else rate
    demand_side = DemandSide.of(demand, spatial_cost, reward, rate, sensitivity)
    dtype, types, stations = (
        demand_side.demand.dtype,
        demand_side.demand.shape[1],
        demand_side.spatial_cost.shape[1],
    )
    rates = ConstantRates(
        validation.for_each("rate", rate, stations, "stations", dtype),
        validation.for_each("sensitivity", sensitivity, types, "types", dtype),
        validation.scalar("early", early, dtype),
        validation.scalar("late", late, dtype),
    )
    supply: ConstantRates | BoughtRates = rates
    if budget is not None:
        price = 1.0 if unit_cost is None else unit_cost
        supply = BoughtRates(
            rates,
            validation.scalar("budget", budget, dtype),
            validation.for_each("unit_cost", price, stations, "stations", dtype),
        )
    validation.check(*supply.fields())
    return run(
        demand_side, supply, options, lambda result: LinearSolution(result, demand_side, supply)
    )
