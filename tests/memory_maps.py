"""A program takes hundreds of memory maps, and Linux allows a process 65,530 by default."""

import gc

import jax

from sasvi_jax._runtime.memory import share_of_memory_maps


def make_room_for_programs():
    if share_of_memory_maps() > 0.45:
        jax.clear_caches()
        gc.collect()
