"""Each stage beside its peer. A module's `run(options)` prints its rows of speed.py's table."""
