"""The physics of a problem, with no element in sight."""
