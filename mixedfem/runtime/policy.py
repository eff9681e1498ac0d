"""The sizes at which the code changes its method. Results do not depend on them beyond the solver's tolerance."""

from dataclasses import dataclass


@dataclass
class SizePolicy:
    """The thresholds between the methods for small and for large problems. Tests set them, to try both on one mesh."""

    large_from: float = 2e6
    """Matrix entries. From this size on, the compiled kernels save more time than they take to load."""
    tuned_multigrid_from: float = 3e5
    """Matrix entries. A smaller matrix gets plain algebraic multigrid, which is built anew for every system."""
    direct_up_to: float = 2e6
    """Entries of the LU factors. Above this an iterative solve is quicker, even with its library to load."""
    reused_direct_up_to: float = 1.5e7
    """Entries of LU factors that will serve some tens of time steps."""

    def is_large(self, entries: float) -> bool:
        """Return whether a matrix with so many entries goes to the compiled kernels."""
        return entries >= self.large_from


POLICY = SizePolicy()
