"""The intervals that `bounds = true` puts beside the results of a case."""

from collections.abc import Iterator, Mapping
from typing import Any

from mixedfem.heat.results.bounds import Bounds
from mixedfem.heat.results.interval import Interval, rounded_outward
from mixedfem.numerics.tensors import Array

COLUMN = "interval"
"""The heading of the intervals in the tables of a summary."""


def as_json(interval: Interval) -> dict[str, Any]:
    return {key: getattr(interval, key) for key in ("value", "low", "high", "guaranteed", "reason")}


def summary(bounds: Bounds, probes: Mapping[str, Array], results: Mapping[str, Any]) -> dict[str, Any]:
    """Return an interval for each probe, region mean and heat flow among the `results` of a summary."""
    return {
        "guaranteed": bounds.guaranteed,
        "reason": bounds.reason,
        "energy_error": bounds.energy_error(),
        "probes": {name: as_json(bounds.temperature(point)) for name, point in probes.items()},
        "mean_temperature": {name: as_json(bounds.mean_temperature(name)) for name in results["regions"]},
        "heat_in": {name: as_json(bounds.heat_in(name)) for name in results["heat_in"]},
        "heat_between": [
            {"from": flow["from"], "to": flow["to"]} | as_json(bounds.heat_between(flow["from"], flow["to"]))
            for flow in results["heat_between"]
        ],
        "heat_through": {name: as_json(bounds.heat_through(name)) for name in results["heat_through"]},
    }


def column(found: Mapping[str, Any], kind: str, name: str | tuple[str, str]) -> dict[str, str]:
    """Return the entry of a table for the interval of one result of a whole summary, or none if it has no interval."""
    if not found["bounds"]:
        return {}
    interval = _by_name(found["bounds"], kind).get(name)
    if interval is None:
        return {}
    if not interval["high"] - interval["low"] < float("inf"):
        return {COLUMN: "none"}
    return {
        COLUMN: " to ".join(rounded_outward(interval["low"], interval["high"])) + " *" * (not interval["guaranteed"])
    }


def lines(found: Mapping[str, Any]) -> list[str]:
    """Return the sentences that say what the intervals of a whole summary are worth."""
    bounds = found["bounds"]
    if not bounds:
        return []
    every = list(_every(bounds))
    said = ["An interval holds the exact result, for the geometry of the mesh and the data as given."]
    if any(interval["guaranteed"] for interval in every):
        said[0] += (
            " They are guaranteed." if all(i["guaranteed"] for i in every) else " Those without * are guaranteed."
        )
    if any(not i["low"] <= i["value"] <= i["high"] for i in every if i["guaranteed"]):
        said.append("Where a computed value lies outside its interval, the interval is the better of the two.")
    for reason in dict.fromkeys(interval["reason"] for interval in every if not interval["guaranteed"]):
        is_finite = any(i["reason"] == reason and i["high"] - i["low"] < float("inf") for i in every)
        said.append(f"* An estimate, because {reason}." if is_finite else f"An interval is missing, because {reason}.")
    if bounds["guaranteed"] and bounds["energy_error"] < 1:
        said.append(f"The error of the flux is at most {rounded_up(100 * bounds['energy_error'])} %.")
    return said


def rounded_up(number: float) -> str:
    """Return a positive number with two digits, and no smaller than it is."""
    return rounded_outward(0, number)[1]


def _by_name(bounds: Mapping[str, Any], kind: str) -> Mapping[Any, Any]:
    of_the_kind = bounds[kind]
    return {(flow["from"], flow["to"]): flow for flow in of_the_kind} if kind == "heat_between" else of_the_kind


def _every(bounds: Mapping[str, Any]) -> Iterator[Any]:
    for kind in "probes", "mean_temperature", "heat_in", "heat_between", "heat_through":
        yield from _by_name(bounds, kind).values()
