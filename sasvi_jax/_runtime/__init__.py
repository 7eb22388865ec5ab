"""What runs on the host: programs, their store, threads and memory. Nothing here is a Lasso."""
