"""Marching a system in time."""
