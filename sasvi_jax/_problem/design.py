"""What the library asks of X. No code but a design's own knows how it is stored.

A new design is a frozen dataclass that is registered as a pytree of arrays, subclasses `Design` and
fills in the abstract members. It is then accepted as X. Every gap and every discard rests on the
error bounds below, in which u is the unit roundoff and γ is `rounding`.
"""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from sasvi_jax._lanes.collectives import Shards
from sasvi_jax._lanes.indexing import take
from sasvi_jax._problem.numerics import cast
from sasvi_jax._problem.sums import ROUGH

if TYPE_CHECKING:
    from sasvi_jax._problem.dense import DenseDesign


@runtime_checkable
class LinearOperator(Protocol):
    """The products with X, which are all that a problem on a few gathered columns offers."""

    if TYPE_CHECKING:  # a property would keep a dataclass from having this field

        @property
        def shape(self) -> tuple[int, int]:
            """(n, p), which is static."""

    @abstractmethod
    def matvec(self, coef: Float[Array, "... p"]) -> Float[Array, "... n"]:
        """Xβ. If k coefficients are not 0, entry i errs by at most k·u·Σⱼ|xᵢⱼβⱼ|."""

    @abstractmethod
    def rmatvec(
        self, vectors: Float[Array, "... n"], at_once: int = ROUGH, /
    ) -> Float[Array, "... p"]:
        """Xᵀv. Entry j errs by at most γ·Σᵢ|xᵢⱼvᵢ|.

        Unless `at_once` is `TIGHT`, it may err as `sums.row_products` does with that value.
        """

    @property
    def features(self) -> Float[Array, "p n"] | None:
        """Xᵀ, if these are gathered columns, which the small solvers read directly."""
        return None


@runtime_checkable
class Design(LinearOperator, Protocol):
    """A whole X. It must be linear, and differentiable in its arrays for a fit to be so."""

    @property
    @abstractmethod
    def dtype(self) -> Any:
        """That of its products, once `astype` has set it."""

    @property
    @abstractmethod
    def entries(self) -> int:
        """About how many numbers a product reads. It sizes batches and buffers, and no proof."""

    @property
    @abstractmethod
    def rounding(self) -> float:
        """γ, from `sums.rounding_of` and the most additions that a term of Xᵀv passes through."""

    @abstractmethod
    def columns(
        self, indices: Int[Array, " k"], static_trips: bool = False, /
    ) -> Float[Array, "k n"]:
        """These columns as rows, exactly. An index past the end gives zeros.

        With `static_trips` it has no loop of unknown length, so that reverse mode can pass.
        """

    @abstractmethod
    def squared_norms(
        self, weight: Float[Array, " n"], centre: Float[Array, " p"] | None, rounds_up: bool, /
    ) -> Float[Array, " p"]:
        """Σᵢ wᵢ(xᵢⱼ − cⱼ)², too small by a share γ at most.

        A column of norm 0 gets no coefficient. If `rounds_up`, underflow must not cause that.
        """

    @abstractmethod
    def varies(self, weight: Float[Array, " n"]) -> Bool[Array, " p"] | None:
        """Whether each column takes two values in the rows with weight, without rounding.

        None leaves that to the column's spread, which only a design that is `centred` can afford.
        """

    def matvec_at(self, indices: Int[Array, " k"], coef: Float[Array, " k"]) -> Float[Array, " n"]:
        """`matvec`, for a β that is 0 elsewhere. An index past the end is padding."""
        return self.matvec(jnp.zeros(self.shape[1], coef.dtype).at[indices].add(coef, mode="drop"))

    def rmatvec_at(
        self, indices: Int[Array, " k"], vectors: Float[Array, "... n"]
    ) -> Float[Array, "... k"]:
        """These entries of `rmatvec`."""
        return take(self.rmatvec(vectors), indices)

    def astype(self, dtype: Any) -> "Design":
        """The same X with products in `dtype`. From float32 to float64, that rounds nothing."""
        return jax.tree.map(
            lambda x: cast(x, dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, self
        )

    def near_one(self, shards: Shards) -> tuple["Design", Float[Array, ""]]:
        """X times a power of two that keeps its squares in range, and that power."""
        return self, jnp.ones((), self.dtype)

    def centred(self, weight: Float[Array, " n"]) -> tuple["Design", Float[Array, " p"] | None]:
        """X less any shift of each column, and that shift. Beside an intercept it saves digits."""
        return self, None

    @property
    def has_static_columns(self) -> bool:
        """Whether `columns` has no loop of unknown length even without `static_trips`."""
        return True

    @property
    def dense(self) -> "DenseDesign | None":
        """X as a stored matrix, which opens the routes that read its rows or its Gram matrix."""
        return None

    @property
    def gram(self) -> Float[Array, "p p"] | None:
        """XᵀX if it was built: in the loss's metric, and centred if there is an intercept."""
        return None

    def without_gram(self) -> "Design":
        """X as the caller gave it, for other rows or weights than those of its Gram matrix."""
        return self


def is_design(value: Any) -> bool:
    """By descent, since a DataFrame may have a column of any name."""
    return Design in type(value).__mro__
