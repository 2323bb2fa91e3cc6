"""Sampling a model by NUTS, with code that is compiled once for each structure of model."""

from pmcheck.sampling.compiled import quiet_backends
from pmcheck.sampling.fitting import fit
from pmcheck.sampling.memory import free_memory, require_memory
from pmcheck.sampling.nuts import TARGET_ACCEPT

__all__ = ["TARGET_ACCEPT", "fit", "free_memory", "quiet_backends", "require_memory"]
