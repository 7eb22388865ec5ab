"""Paths from a Gram matrix, which read X only where rounding asks for it."""
