"""Stage 1: turns what the caller gave into arrays, or says what is wrong with it."""
