"""Case files: a whole run described in TOML."""
