"""The kernels of `pmcheck.numerics.elimination` as PyTensor operations, with their gradients."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch import numba_funcify

from pmcheck.numerics import elimination


class Kernel(Op):
    """A compiled function of ``reals`` vectors of doubles, and then of arrays of indices."""

    __props__ = ()
    kernel_modules = (elimination.__name__,)  # editing these retires compiled samplers

    function: ClassVar[Any]
    reals: ClassVar[int]
    outputs_like: ClassVar[tuple[int, ...]]  # for each output, an input of the same length

    def make_node(self, *inputs: Any) -> Apply:
        """Apply the operation."""
        arrays = [pt.as_tensor(x) for x in inputs]
        arrays[: self.reals] = [x.astype("float64") for x in arrays[: self.reals]]
        return Apply(self, arrays, [arrays[k].type() for k in self.outputs_like])

    def run(self, *inputs: NDArray) -> tuple[NDArray, ...]:
        """Run the kernel on NumPy arrays."""
        # Numba would compile again for each mix of strided and read-only arrays.
        results = type(self).function(*(np.require(x, requirements=["C", "W"]) for x in inputs))
        return results if len(self.outputs_like) > 1 else (results,)

    def perform(self, node: Apply, inputs: list[NDArray], outputs: list[Any]) -> None:
        """Run the kernel for PyTensor's Python and C backends."""
        for cell, result in zip(outputs, self.run(*inputs), strict=True):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that indices have no gradient."""
        return [[k < self.reals] * len(node.outputs) for k in range(len(node.inputs))]

    def adjoint(self, inputs: Any, outputs: Any, gradients: Any) -> list[Variable]:
        """Give the gradients of the real inputs, from those of the outputs."""
        raise NotImplementedError(f"{self} has no gradient.")

    def pullback(self, inputs: Any, outputs: Any, gradients: Sequence[Variable]) -> list[Variable]:
        """Give the gradients of all inputs."""
        filled = [
            pt.zeros_like(output) if isinstance(gradient.type, DisconnectedType) else gradient
            for output, gradient in zip(outputs, gradients, strict=True)
        ]
        indices = [DisconnectedType()() for _ in inputs[self.reals :]]
        return [*self.adjoint(inputs, outputs, filled), *indices]

    L_op = pullback  # its name before PyTensor 3


class Eliminate(Kernel):
    """`elimination.eliminate`."""

    function, reals, outputs_like = elimination.eliminate, 3, (0, 1, 1, 1, 1)

    def adjoint(self, inputs: Any, outputs: Any, gradients: Any) -> list[Variable]:
        """Give the gradients of the weights, the excess and the pull."""
        return EliminateAdjoint()(*outputs, *gradients, *inputs[self.reals :])


class EliminateAdjoint(Kernel):
    """`elimination.eliminate_adjoint`."""

    function, reals, outputs_like = elimination.eliminate_adjoint, 10, (0, 1, 1)


class Substitute(Kernel):
    """`elimination.substitute`."""

    function, reals, outputs_like = elimination.substitute, 2, (1,)

    def adjoint(self, inputs: Any, outputs: Any, gradients: Any) -> list[Variable]:
        """Give the gradients of the shares and the right side."""
        return SubstituteAdjoint()(inputs[0], *outputs, *gradients, *inputs[self.reals :])


class SubstituteAdjoint(Kernel):
    """`elimination.substitute_adjoint`."""

    function, reals, outputs_like = elimination.substitute_adjoint, 3, (0, 1)


@numba_funcify.register(Kernel)
def _for_numba(op: Kernel, **_: Any) -> Callable[..., Any]:
    return type(op).function


@node_rewriter([Kernel])
def _prepare_for_jax(fgraph: Any, node: Apply) -> None:
    """Teach JAX the kernels once a graph is bound for it. It is optional, and slow to import."""
    import_module("pmcheck.models.kernels_jax")


optdb.register("pmcheck_kernels", in2out(_prepare_for_jax), "jax", overwrite_existing=True)
