"""Preconditioners: multigrid with its smoothers, and approximate inverses of vector mass matrices."""
