"""The experiments of the Sasvi paper: `python -m experiments.paper CONFIG --data DIR`."""
