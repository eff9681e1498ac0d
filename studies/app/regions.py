"""The part of a case's summary that lists the regions and the joints."""

from collections.abc import Mapping
from typing import Any

import mixedfem as mf
from mixedfem.heat.results.internal_surfaces import InternalSurfaces
from mixedfem.runtime.errors import position
from mixedfem.runtime.formatting import Row
from studies.app import intervals


def summary(solution: mf.Solution) -> dict[str, Any]:
    problem = solution.problem
    internal_surfaces = InternalSurfaces.of(solution.state.system)
    between = {pair: solution.heat_between(*pair) for pair in internal_surfaces.usual_pairs}
    contacts = [
        {
            "between": list(pair),
            "area": float(joint.areas.sum()),
            "widest_gap": joint.widest_gap,
            "heat": between.get(pair),
        }
        for pair, joint in problem.contact_set.joints.items()
    ]
    through = {}
    for name in internal_surfaces.inner_boundaries:
        toward = internal_surfaces.through(name).toward
        through[name] = {
            "heat": solution.heat_through(name),
            "toward": "outward" if toward is None else toward.tolist(),
        }
    return {
        "regions": {name: _of_a_region(solution, name) for name, cells in problem.mesh.regions.items() if len(cells)},
        "heat_between": [{"from": one, "to": other, "heat": watts} for (one, other), watts in between.items()],
        "heat_through": through,
        "contacts": contacts,
    }


def _of_a_region(solution: mf.Solution, name: str) -> dict[str, Any]:
    low, high = solution.temperature_range(name)
    coldest, hottest = solution.extreme_points(name).tolist()
    temperature = {"min": low, "mean": solution.mean_temperature(name), "max": high}
    return {"volume": solution.mesh.volume(name), "temperature": temperature, "min_at": coldest, "max_at": hottest}


def tables(found: Mapping[str, Any], problem: mf.Problem, unit: str) -> list[list[Row]]:
    """Return the tables of the summary. Only the regions that have a material or a contact are listed."""
    regions: list[Row] = []
    for name in problem.named_regions:
        entry = found["regions"][name]
        low, mean, high = entry["temperature"].values()
        row = {"region": name, "volume [m³]": entry["volume"], f"lowest T [{unit}]": low, "mean": mean}
        row |= intervals.column(found, "mean_temperature", name) | {"highest": high}
        regions.append(row | {"at": position(float(f"{x:.4g}") for x in entry["max_at"])})

    contacts = {tuple(entry["between"]): _size(entry) for entry in found["contacts"]}
    between = {(entry["from"], entry["to"]): {"heat [W]": entry["heat"]} for entry in found["heat_between"]}
    pairs: list[Row] = [
        {"from": pair[0], "to": pair[1]}
        | between.get(pair, {})
        | intervals.column(found, "heat_between", pair)
        | contacts.get(pair, {})
        for pair in between | contacts
    ]
    through: list[Row] = [
        {"inner boundary": name, "heat through [W]": entry["heat"]}
        | intervals.column(found, "heat_through", name)
        | {"toward": _direction(entry["toward"])}
        for name, entry in found["heat_through"].items()
    ]
    return [regions, pairs, through]


def _size(contact: Mapping[str, Any]) -> dict[str, float]:
    has_a_gap = contact["widest_gap"] > 1e-7 * contact["area"] ** 0.5
    return {"contact area [m²]": contact["area"]} | ({"widest gap [m]": contact["widest_gap"]} if has_a_gap else {})


def _direction(toward: Any) -> str:
    return toward if isinstance(toward, str) else f"+{'xyz'[toward.index(1)]}"
