"""Matplotlib pictures. Figures are made without pyplot, so they need no screen."""
