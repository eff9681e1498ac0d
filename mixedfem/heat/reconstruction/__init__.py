"""Flux reconstruction: the balanced flux of a given temperature."""
