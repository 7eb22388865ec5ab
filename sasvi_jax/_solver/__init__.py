"""Stage 4: solvers for the few features that are left."""
