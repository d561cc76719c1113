"""Statistical comparisons of a sweep's results, as tables; and plots."""

from evojax_robust.analysis.front_plots import plot_front
from evojax_robust.analysis.mean_ranks import friedman
from evojax_robust.analysis.observations import by_evaluations
from evojax_robust.analysis.pictures import draw
from evojax_robust.analysis.plots import plot_history, plot_pca, plot_t2
from evojax_robust.analysis.rank_sum import compare
from evojax_robust.analysis.reporting import report
from evojax_robust.analysis.run_length import success
from evojax_robust.analysis.table import Table

__all__ = [
    "Table",
    "by_evaluations",
    "compare",
    "draw",
    "friedman",
    "plot_front",
    "plot_history",
    "plot_pca",
    "plot_t2",
    "report",
    "success",
]
