"""The benchmark and the experiments: run from a checkout, not part of the installed package."""
