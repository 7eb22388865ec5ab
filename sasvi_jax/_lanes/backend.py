"""What differs between platforms, as one object that the algorithms are handed.

`Backend` is plain JAX. It works everywhere, and suits an accelerator, where the lanes of a batch
take each step together. `Cpu` lets them take turns, and compiles small loops as one kernel each.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes import lockstep, loops
from sasvi_jax._lanes.cpu_kernel import one_kernel
from sasvi_jax._lanes.indexing import entry, put
from sasvi_jax._lanes.lockstep import IsGoing
from sasvi_jax._lanes.products import dot
from sasvi_jax._lanes.scheduling import in_groups
from sasvi_jax._lanes.vmap_rules import max_over_lanes

Result = TypeVar("Result")
Square = Float[Array, "k k"]

_SMALL_SQUARE = 160  # up to this size, a matrix is updated as fast by rows as by one product


@jax.tree_util.register_static
@dataclass(frozen=True)
class Backend:
    is_cpu: ClassVar[bool] = False
    memory: ClassVar[int] = 2**30  # bytes for the lanes at work, and again for those that wait
    while_loop = staticmethod(lockstep.together)

    @property
    def has_kernels(self) -> bool:
        return False

    @property
    def takes_turns(self) -> bool:
        return False

    def for_lanes(self, lanes: int) -> "Backend":
        """For code that `vmap` maps over this many lanes."""
        return self

    def each_lane(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """Marks work that lanes gain nothing from sharing."""
        return function

    def as_kernel(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """Marks a loop of small operations. It must take every traced value as an argument."""
        return function

    def as_kernel_if_small(
        self, function: Callable[..., Result], size: int
    ) -> Callable[..., Result]:
        """As `as_kernel`, for work on a square matrix. `function` is given a backend of its own."""
        return partial(function, backend=self)

    def by_platform(self, cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
        """Two ways to one result. A CPU wants pieces that fit its cache, and others few trips."""
        return accelerator()

    def switch(
        self,
        index: Int[Array, ""],
        branches: Sequence[Callable[..., Result]],
        lane_bytes: Sequence[int],
        *arguments: Any,
    ) -> Result:
        """For branches of growing size. All lanes take the largest that any needs."""
        groups = (max(self.memory // size, 2) for size in lane_bytes)
        return loops.switch(
            max_over_lanes(index), list(map(in_groups, branches, groups)), *arguments
        )

    def subtract_product(
        self, base: Square, left: Float[Array, "m k"], right: Float[Array, "m k"], wanted: Array
    ) -> Square:
        """`base − leftᵀ·right` if `wanted`. Unlike a conditional, an idle loop copies nothing."""

        State = tuple[Square, Bool[Array, ""]]

        def subtract(state: State, _is_going: IsGoing) -> State:
            # Reading the flag keeps XLA from moving the product out of the loop, to run always.
            scaled = jnp.where(state[1], left, 0)
            return state[0] - dot(scaled.T, right), jnp.bool_(False)

        return self.while_loop(lambda state: state[1], subtract, (base, wanted), lambda x: x[0])[0]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Cpu(Backend):
    kernels: bool
    is_certain: bool  # if not, the same trace must also serve an accelerator
    lanes: int = 1
    in_kernel: bool = False

    is_cpu: ClassVar[bool] = True
    memory: ClassVar[int] = 2**27
    while_loop = staticmethod(lockstep.alone)

    @property
    def has_kernels(self) -> bool:
        return self.kernels

    @property
    def takes_turns(self) -> bool:
        return self.lanes > 1

    def for_lanes(self, lanes: int) -> Backend:
        return replace(self, lanes=min(lanes, 2))

    def each_lane(self, function: Callable[..., Result]) -> Callable[..., Result]:
        return in_groups(function) if self.takes_turns else function

    def as_kernel(self, function: Callable[..., Result]) -> Callable[..., Result]:
        return one_kernel(function) if self.kernels and not self.in_kernel else function

    def as_kernel_if_small(
        self, function: Callable[..., Result], size: int
    ) -> Callable[..., Result]:
        if size > _SMALL_SQUARE or not self.kernels:
            return partial(function, backend=self)
        return self.as_kernel(partial(function, backend=replace(self, in_kernel=True)))

    def by_platform(self, cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
        return cpu() if self.is_certain else lax.platform_dependent(cpu=cpu, default=accelerator)

    def switch(
        self,
        index: Int[Array, ""],
        branches: Sequence[Callable[..., Result]],
        lane_bytes: Sequence[int],
        *arguments: Any,
    ) -> Result:
        return loops.switch(index, branches, *arguments)

    def subtract_product(
        self, base: Square, left: Float[Array, "m k"], right: Float[Array, "m k"], wanted: Array
    ) -> Square:
        at_once = partial(Backend.subtract_product, self, base, left, right, wanted)
        if not self.in_kernel:
            return at_once()

        def subtract(row: Array, base: Square) -> Square:  # a kernel holds no matrix product
            weights = lax.dynamic_index_in_dim(left, row, 1, False, allow_negative_indices=False)
            return put(base, row, entry(base, row) - dot(weights, right))

        rows = jnp.where(wanted, jnp.int32(len(base)), 0)
        return self.by_platform(
            cpu=lambda: loops.fori_loop(0, rows, subtract, base), accelerator=at_once
        )
