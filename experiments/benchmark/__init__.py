"""Times this library beside its peers at equal accuracy: `python -m experiments.benchmark`."""
