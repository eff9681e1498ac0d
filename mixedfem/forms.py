"""The words in which the forms of a `Term` are written. The page docs/layout.md has a walk-through."""

from mixedfem.fem.forms import average, div, dot, grad, inner, jump, times

__all__ = ["average", "div", "dot", "grad", "inner", "jump", "times"]
