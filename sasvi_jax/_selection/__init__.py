"""Stage 8: choosing λ."""
