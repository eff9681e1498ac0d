"""Interfaces between cells or parts: matching faces, mortar overlaps of non-matching ones, and cuts."""
