"""Stage 7: the public functions that fit a model."""
