"""What runs under a trace: batches, loops, kernels and platforms. Nothing here is a Lasso."""
