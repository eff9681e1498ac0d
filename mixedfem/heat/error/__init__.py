"""A posteriori error estimation."""
