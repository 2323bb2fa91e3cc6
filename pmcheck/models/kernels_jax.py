"""Lets NumPyro and BlackJAX sample the built-in models, by calling the kernels from JAX."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pmcheck.models.hidden import RangeChance
from pmcheck.models.kernels import Eliminate, EliminateAdjoint, Kernel, SubstituteAdjoint


def _call(op: Kernel, *inputs: Any) -> tuple[Any, ...]:
    """Run a kernel on the host."""
    results = tuple(jax.ShapeDtypeStruct(inputs[k].shape, np.float64) for k in op.outputs_like)

    def on_host(*arrays: Any) -> tuple[Any, ...]:
        return op.run(*map(np.asarray, arrays))

    return jax.pure_callback(on_host, results, *inputs, vmap_method="sequential")


@jax_funcify.register(Kernel)
def _for_jax(op: Kernel, **_: Any) -> Callable[..., Any]:
    @jax.custom_vjp
    def kernel(*inputs: Any) -> tuple[Any, ...]:
        return _call(op, *inputs)

    def forward(*inputs: Any) -> tuple[Any, Any]:
        outputs = _call(op, *inputs)
        return outputs, (inputs, outputs)

    def backward(saved: Any, gradients: Any) -> tuple[Any, ...]:
        inputs, outputs = saved
        indices = inputs[op.reals :]
        if isinstance(op, Eliminate):
            found = _call(EliminateAdjoint(), *outputs, *gradients, *indices)
        elif isinstance(op, RangeChance):
            found = gradients[0] * outputs[1], gradients[0] * outputs[2]
        else:
            found = _call(SubstituteAdjoint(), inputs[0], *outputs, *gradients, *indices)
        return *found, *[None] * len(indices)

    kernel.defvjp(forward, backward)
    if len(op.outputs_like) > 1:
        return kernel
    return lambda *inputs: kernel(*inputs)[0]
