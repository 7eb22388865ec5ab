"""Rounds on working sets: each solves a stretch of the grid, and then checks all features."""
