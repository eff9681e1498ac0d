"""Guaranteed error bounds, by the theorem of Prager and Synge (1947).

Let T be any continuous temperature that has the fixed values, and σ any flux that is in exact balance with the loads.
Then the energy of e = σ + k∇T is at least that of the error of T. A result J that is linear in T has an adjoint
problem, whose own solution z and flux give d in the same way, and

    | J(exact) − J(T) − residual(z) − (e, d) / 2 |  ≤  ‖e‖ ‖d‖ / 2

`docs/bounds.md` has the method in full.
"""
