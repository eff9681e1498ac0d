"""The terms that the mixed method has in place of C T. Their integrands are in `weak_form`."""

from __future__ import annotations

from collections.abc import Mapping

from mixedfem.fem.assembly import Form
from mixedfem.fem.forms import Integrand
from mixedfem.fem.kernels.partial_assembly import PartiallyAssembled
from mixedfem.fem.normal_constraints import NormalConstraints
from mixedfem.fem.operators import Jacobian, Operator
from mixedfem.fem.terms import MatrixTerm, Term
from mixedfem.heat.terms import weak_form
from mixedfem.heat.terms.cell import HeatCell
from mixedfem.heat.terms.state import ThermalState
from mixedfem.numerics.tensors import Array
from mixedfem.runtime.cache import Cache
from mixedfem.solvers.preconditioners.mass_inverse import MassInverse


class PartiallyAssembledTerm(MatrixTerm):
    """A term over all cells whose matrix, if it is large, is applied by a kernel that is derived from its form."""

    @property
    def form(self) -> Form:
        """The form of the matrix. The cached matrix holds it, so it must not hold the term."""
        raise NotImplementedError

    def jacobian(self, test: Array, trial: Array, cell: HeatCell, /) -> Integrand:
        return self.form(test, trial, cell)

    def make_matrix(self, state: ThermalState) -> PartiallyAssembled:
        system = state.system
        spaces = system.spaces[self.test], system.spaces[self.trial]
        return PartiallyAssembled.of_form(self.form, *spaces, system.cells, state.detached_cell(self.depends))


class FluxMass(PartiallyAssembledTerm):
    """The term A q of Fourier's law."""

    test = "q"
    trial = "q"

    def __init__(self, depends: frozenset[str]) -> None:
        super().__init__(depends)
        self._inverse: Cache[MassInverse] = Cache()

    @property
    def form(self) -> Form:
        return weak_form.flux_mass

    def approximate_inverse(self, state: ThermalState) -> MassInverse:
        return self._inverse(state.key(self.jacobian_depends), lambda: MassInverse(self.matrix(state)))

    def derivative_forms(self, state: ThermalState) -> Mapping[str, Form]:
        return {"T": weak_form.change_of_flux_mass} if state.has_variable_conductivity else {}


class TemperatureGradient(PartiallyAssembledTerm):
    """The term Bᵀ T of Fourier's law."""

    test = "q"
    trial = "T"

    @property
    def form(self) -> Form:
        return lambda V, T, cell: weak_form.coupling(T, V, cell)

    def assemble_residual(self, state: ThermalState) -> Mapping[str, Array]:
        return {"q": self.matrix(state) @ state.shifted_temperature}


class FluxDivergence(MatrixTerm):
    """The term −B q of the heat balance."""

    test = "T"
    trial = "q"

    def __init__(self, gradient: TemperatureGradient) -> None:
        super().__init__()
        self._gradient = gradient

    def jacobian(self, P: Array, q: Array, cell: HeatCell, /) -> Integrand:
        return -weak_form.coupling(P, q, cell)

    def make_matrix(self, state: ThermalState) -> Operator:
        return Operator.of(self._gradient.matrix(state).transposed(), factor=-1)


class Enforcement(Term):
    """The term Gᵀ λ of Fourier's law, and the equations G q = g of an enforced flux. They hold at nodes."""

    test = "q"
    linear = True

    def __init__(self, enforced: NormalConstraints) -> None:
        self._enforced = enforced

    def assemble_residual(self, state: ThermalState) -> Mapping[str, Array]:
        G = self._enforced.matrix
        return {"q": G.T @ state["multiplier"], "multiplier": G @ state["q"] - self._enforced.values(state.time)}

    def assemble_jacobian(self, state: ThermalState) -> Jacobian:
        G = self._enforced.matrix
        return {("q", "multiplier"): Operator.of(G.T), ("multiplier", "q"): Operator.of(G)}
