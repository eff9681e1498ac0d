"""The method that a case's [solve] chooses: an element, and what is done about its flux."""

import mixedfem as mf
import primal
from primal import recovery
from studies.app.case_table import CaseTable
from studies.support import methods


class Method:
    KEYS = ("element", "degree", "interfaces", "stabilised", "flux")

    def __init__(self, section: CaseTable) -> None:
        element = section.get("element", str, None)
        follows_the_mesh = element is not None and element.lower() == "primal"
        has_only_a_degree = element is None and "degree" in section and not section.get("stabilised", object, False)
        self._is_primal = follows_the_mesh or has_only_a_degree or methods.is_primal(element)
        self._element = None if follows_the_mesh else element
        self._interfaces = section.options(interfaces=str)
        self._degree = section.get("degree", int, None)
        self.flux = section.get("flux", str, None)
        self.stabilisation = _stabilisation(section)
        with section.at():
            recovery.checked(self.flux or "raw", recovery.FLUXES)
            if self._interfaces if self._is_primal else self.flux:
                raise mf.InputError("interfaces is for mixed elements alone, and flux for primal ones")
            if self._is_primal and self.stabilisation:
                raise mf.InputError('stabilised is for mixed elements; a primal one takes flux = "balanced"')

    def assemble(self, problem: mf.Problem) -> mf.System:
        if self._is_primal:
            return primal.assemble(problem, self._element, degree=self._degree)
        return mf.assemble(
            problem, self._element, stabilised=self.stabilisation or False, degree=self._degree, **self._interfaces
        )

    def recovered(self, solution: mf.Solution) -> mf.Solution:
        return solution.recovered(self.flux) if self.flux and isinstance(solution, primal.PrimalSolution) else solution


def _stabilisation(section: CaseTable) -> mf.Stabilisation | None:
    given = section.get("stabilised", object, False)
    if isinstance(given, bool):
        return mf.Stabilisation() if given else None
    if not isinstance(given, dict):
        with section.at("stabilised"):
            raise mf.InputError(f"it must be true, false or {{ gradient = 0.5, divergence = 3 }}, not {given!r:.60}")
    table = section.section("stabilised").allow("gradient", "divergence")
    weights = table.options(gradient=float, divergence=float)
    with table.at():
        return mf.Stabilisation(**weights)
