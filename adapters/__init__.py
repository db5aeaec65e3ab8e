"""Other people's systems: `kafka`, `river` and `spark`. Each is imported by its own name."""
