"""An observed variable together with its family."""

from dataclasses import replace
from functools import cached_property

from numpy.typing import NDArray

from pmcheck.errors import PmcheckError
from pmcheck.likelihood.distribution import Distribution
from pmcheck.likelihood.family import Family
from pmcheck.likelihood.registry import family_of


class Likelihood(Distribution):
    """A `Distribution` that knows its family."""

    @cached_property
    def family(self) -> Family:
        """Give the family, which is the general one unless a quicker one matches."""
        return family_of(self)

    def require_elementwise(self) -> None:
        """Refuse a likelihood from which one value cannot be left out."""
        if not self.elementwise:
            raise PmcheckError(
                f"{self.name} has a joint likelihood ({self.label}), so its values cannot be "
                "left out one at a time. Write the dependence as a latent effect, with a "
                "univariate likelihood given that effect."
            )

    def scaled(self, factor: NDArray) -> "Likelihood":
        """Give this Poisson likelihood with each mean multiplied by its (size,) factor."""
        node = self.observed.dist.owner
        generator, size, mean = node.inputs
        dist = node.op.make_node(generator, size, mean * factor.reshape(self.shape))
        return Likelihood(replace(self.observed, dist=dist.default_output()), self.reference)
