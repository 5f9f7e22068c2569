"""JAX versions of the tensor backend's Ops. Importing this module imports JAX."""

from collections.abc import Callable

import jax
from pytensor.link.jax.dispatch import jax_funcify

from bayesel._math.tensors.tools import Frozen


@jax_funcify.register(Frozen)
def _jax_frozen(op: Frozen, **kwargs: object) -> Callable[[jax.Array], jax.Array]:
    return jax.lax.stop_gradient
