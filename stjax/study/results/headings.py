"""A result's units and columns in a reader's words. This loads no JAX."""

import re

from stjax.study.config import Config, travel_unit

_STATISTICS = {
    "mean": "Mean {}",
    "median": "Median {}",
    "p90": "{} that nine in ten do not exceed",
    "max": "Longest {}",
}
_HEADINGS = {
    "area": "Area id",
    "type": "Type id",
    "station": "Station id",
    "resource": "Resource id",
    "target": "Target id",
    "count": "Booked",
    "capacity": "Places",
    "used_share": "Share of places used",
    "capacity_value": "Value of one more place ({cost})",
    "reward": "Worth of serving one ({cost})",
    "spatial_cost_per_head": "Cost of travel per head ({cost})",
    "temporal_cost_per_head": "Cost of waiting per head ({cost})",
    "spatial_cost": "Cost of travel ({cost})",
    "temporal_cost": "Cost of waiting ({cost})",
    "preferred": "Wait begins at ({waiting})",
    "volume": "Places",
    "price": "Price ({cost})",
    "welfare": "Welfare ({cost})",
    "scale": "Factor on its capacity",
    "standing": "Booked earlier",
    "row": "Row in the file",
    "kept": "Must stay open",
    "swap_station": "Best swap, with station",
    "swap_gain": "Gain from that swap ({cost})",
    "swap_bound": "No swap gains more than ({cost})",
    "fits": "Served in full",
    "binds": "More would help",
    "loss": "Share of welfare lost",
    "loss_low": "95% interval, from",
    "loss_high": "95% interval, to",
    "loss_per_request": "Welfare lost per request ({cost})",
    "wait": "Mean wait ({waiting})",
    "refused_share": "Share refused",
    "free": "Free places",
    "surplus": "Worth after costs and price ({cost})",
    "reach": "Share who may make the trip",
    "full_probability": "Chance that it is full",
}


def units_of(config: Config) -> dict[str, str]:
    units = {"mass": config.units.mass, "cost": config.units.cost}
    return units | {"travel": travel_unit(config), "waiting": f"{config.time.unit}s"}


def has_real_reward(config: Config) -> bool:
    """Whether welfare rests on rewards that the user gave."""
    given = all(kind.reward is not None for kind in config.types.values())
    return given or config.reward != "serve_all"


def heading_of(column: str, config: Config) -> str:
    units = units_of(config)
    if column in _HEADINGS:
        return _HEADINGS[column].format(**units)
    if found := re.fullmatch("(travel|waiting)_(mean|median|p90|max|within_(.+))", column):
        noun, unit = "trip" if found[1] == "travel" else "wait", units[found[1]]
        if found[3]:
            return f"Share with a {noun} of at most {found[3]} {unit}"
        return f"{_STATISTICS[found[2]].format(noun).capitalize()} ({unit})"
    if key := column.partition("uncovered_share_")[2]:
        return f"Uncovered share: {config.types[key].name or key}"
    return column.removesuffix("_name").replace("_", " ").capitalize()
