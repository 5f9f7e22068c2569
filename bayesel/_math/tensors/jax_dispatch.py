"""JAX versions of the tensor backend's Ops. Importing this module imports JAX."""

from typing import Any

import jax
from pytensor.link.jax.dispatch import jax_funcify

from bayesel._math.tensors.tools import Frozen


@jax_funcify.register(Frozen)
def _jax_frozen(op: Any, **kwargs: Any) -> Any:
    return jax.lax.stop_gradient
