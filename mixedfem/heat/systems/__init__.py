"""The heat systems that users hold: mixed and stabilised, with their blocks and their export."""
