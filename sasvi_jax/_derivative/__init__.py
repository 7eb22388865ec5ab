"""Stage 6: implicit derivatives of a path."""
