"""Case files: a model, and what to write about it, in TOML."""
