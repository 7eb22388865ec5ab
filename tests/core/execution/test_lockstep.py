"""Loops whose lanes step together leave a finished lane as it was."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_array_equal

from sasvi_jax._lanes import lockstep


def fill_rows(loop, end):
    """Row i becomes i + 1 before `end`. A lane that went on would spoil another row."""

    def step(state, is_going):
        row, table = state
        return row + 1, lockstep.put_if_going(is_going, table, row, jnp.full(2, row + 1))

    start = jnp.int32(0), jnp.zeros((4, 2), jnp.int32)
    return loop(lambda state: state[0] < end, step, start, lambda state: state[1])


def test_each_lane_ends_as_it_would_alone():
    ends = np.array([0, 4, 2, 6])
    rows, tables = jax.vmap(lambda end: fill_rows(lockstep.together, end))(ends)
    assert_array_equal(rows, ends)
    assert_array_equal(tables[:3, :, 0], [[0, 0, 0, 0], [1, 2, 3, 4], [1, 2, 0, 0]])
    assert_array_equal(tables[2], fill_rows(lockstep.alone, 2)[1])


def test_the_large_arrays_are_not_selected():
    program = str(
        jax.make_jaxpr(jax.vmap(lambda end: fill_rows(lockstep.together, end)))(np.ones(3))
    )
    assert "i32[3] = select_n" in program
    assert "i32[3,4,2] = select_n" not in program
