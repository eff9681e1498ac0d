"""Speed and memory, as ratios within one run. Run each module with `python -m` from the root of a clone."""
