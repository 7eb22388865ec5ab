"""How JAX and XLA run a program: batches, loops, kernels and devices. Nothing here is a Lasso."""
