"""A term of your own: the blood that cools living tissue, in Pennes's equation. docs/layout.md derives it."""

import mixedfem as mf


class Perfusion(mf.Term):
    """The term ∫ P w (T − Ta), with w in W/(m³ K) and the arterial temperature Ta in °C."""

    linear = True

    def __init__(self, w, arterial):
        self.w = w
        self.arterial = arterial

    def residual(self, P, cell):
        return P * self.w * (cell.T - self.arterial)

    def jacobian(self, P, dT, cell):
        return P * self.w * dT


def tissue(w=2000):
    slab = mf.box((20, 1, 1), (0.05, 0.01, 0.01))
    flesh = mf.Material(conductivity=0.5, density=1000, specific_heat=4000)
    return mf.Problem(slab, {"all": flesh}, {"xmin": mf.Temperature(20)}, terms=[Perfusion(w, arterial=37)])


if __name__ == "__main__":
    print(f"{mf.solve(tissue()).temperature((0.01, 0, 0)):.1f} °C at a depth of 1 cm")
