"""What Newton's stepper solves: any system of the form

    R(t, u, ∂^α₁ z₁, ∂^α₂ z₂, …) = 0,    with amounts z_k that depend on t and u.

A step replaces each derivative by weight · z + known, which leaves equations for u alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..plumbing.parallel import Comm, total
from ..plumbing.types import Array
from .kernel import Kernel

ROUNDING = 1e-14
"""The relative error that rounding may leave in a sum of some tens of terms."""


class Derivative(NamedTuple):
    """∂^α z = `weight` · z + `known`."""

    weight: float
    known: Array


class Evaluation(NamedTuple):
    """The system at one t and u. Its vectors have an entry for each value that this rank owns."""

    u: Array
    """With its Dirichlet values and other constraints imposed."""
    residual: Array
    """0 where u is constrained."""
    amounts: Sequence[Array]
    accounts: Callable[[], Array]
    """Two rows of numbers, a and b, for outputs a + I^α₁[b]. Collective."""


class OutOfRange(ArithmeticError):
    """The system has no value at this u, which may only be a poor guess. The text says why."""


class Singular(OutOfRange):
    """The equations do not determine u. The text says how that shows."""


class Evolution(ABC):
    """All methods are collective, and raise on all ranks alike."""

    comm: Comm
    kernels: Sequence[Kernel]
    """One for each amount."""
    conserves = True
    """Whether it may conserve something, which then shows any error that Newton's method leaves."""
    renews_jacobian = False
    """Whether each iteration should have a new one."""
    initial: Array
    """u(0)."""
    initial_amounts: Sequence[Array]
    initial_accounts: Array = np.empty(0)
    norm_weights: Array
    """A row for each field in u. Each field has its own norm, since each has its own units."""
    fields: Array | int = 0
    """The field of each entry of u."""
    rounding: Array = np.array([[ROUNDING]])
    """Times the norms of the fields, the noise in each. A field that is 0 holds the rounding errors
    of those that it depends on.
    """

    @property
    def orders(self) -> list[float]:
        return [kernel.alpha for kernel in self.kernels]

    @property
    def has_corrected_data(self) -> bool:
        """Whether any data have been given other values than they have at the Gauss points."""
        return False

    def coordinates(self, u: Array) -> Array:
        """What Newton's method iterates on: a rising function of each entry of u, in its units."""
        return u

    def values(self, coordinates: Array) -> Array:
        """Their inverse."""
        return coordinates

    def admits(self, t: float, u: Array) -> bool:
        """Whether a u that solves the equations stands. If not, they have changed on seeing it."""
        return True

    def jumps_after(self, t: float, u: Array) -> bool:
        """It is told of each step that is kept. Returns whether that makes the data jump."""
        return False

    def state(self) -> Any:
        """What a checkpoint has to record of such changes."""
        return None

    def restore(self, state: Any, u: Array) -> bool:
        """Returns whether the checkpoint was written for the same discrete equations."""
        return True

    @abstractmethod
    def evaluate(self, t: float, u: Array, derivatives: Sequence[Derivative]) -> Evaluation: ...

    @abstractmethod
    def linearise(
        self, t: float, u: Array, derivatives: Sequence[Derivative]
    ) -> Callable[[Array], Array]:
        """Factorise the derivative J of R by the `coordinates`, and return r ↦ J⁻¹ r. An earlier
        result no longer serves.
        """

    def norms(self, *vectors: Array) -> Array:
        """A row for each vector, and a column for each field."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(total(self.comm, np.square(vectors) @ self.norm_weights.T))


def relative(errors: Array, sizes: Array, noise: Array) -> float:
    """The largest error of any field beyond its `noise`, as a share of that field's size."""
    return float((np.maximum(errors - noise, 0.0) / np.maximum(sizes, 1e-150)).max())
