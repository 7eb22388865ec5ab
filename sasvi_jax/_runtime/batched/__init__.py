"""`sj.batched`: plan the chunks, map them on threads, and gather the result. See `run.py`."""
