"""Bridges to evosax, EvoJAX and SciPy. None of them is imported until it is used."""

from evojax_robust.interop.from_evosax import Evosax
from evojax_robust.interop.to_evojax import EvoJAXSolver
from evojax_robust.interop.to_scipy import scipy_method

__all__ = ["EvoJAXSolver", "Evosax", "scipy_method"]
