"""Why a search ends: codes inside JAX, names for users."""

NAMES = (
    "running",
    # Decided by the engine.
    "target",
    "generations",
    "evaluations",
    "callback",
    "all_nan",
    "all_inf",
    "infeasible",
    # Decided by a strategy.
    "converged",
    "stagnated",
    "ill_conditioned",
    "diverged",
    # Decided by the engine too. States hold these codes, so later ones come last.
    "seconds",
)
RUNNING, TARGET, GENERATIONS, EVALUATIONS, CALLBACK, ALL_NAN, ALL_INF, INFEASIBLE = range(8)
CONVERGED, STAGNATED, ILL_CONDITIONED, DIVERGED, SECONDS = range(8, len(NAMES))
