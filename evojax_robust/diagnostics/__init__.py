"""Pure functions of a population or a landscape, for use under `jit`, `vmap` and `scan`."""

from evojax_robust.diagnostics.convergence import convergence_point
from evojax_robust.diagnostics.diversity import diversity, step_size_statistics
from evojax_robust.diagnostics.indicators import hypervolume, igd_plus, nondominated
from evojax_robust.diagnostics.robustness import (
    effective_fitness,
    reduction_factor,
    sigma_for_reduction,
)
from evojax_robust.diagnostics.shape import hotelling_t2, hotelling_t2_of_mean, pca

__all__ = [
    "convergence_point",
    "diversity",
    "effective_fitness",
    "hotelling_t2",
    "hotelling_t2_of_mean",
    "hypervolume",
    "igd_plus",
    "nondominated",
    "pca",
    "reduction_factor",
    "sigma_for_reduction",
    "step_size_statistics",
]
