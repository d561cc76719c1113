"""By default a GPU or TPU rounds the factors of a float32 product to 11 or 8 bits.

A CPU does not, so no test of values would notice. These read the source and the traced program.
"""

import ast
from pathlib import Path

import jax
import numpy as np
import pytest

import evojax_robust
from evojax_robust.core.numerics import kernels

PACKAGE = Path(evojax_robust.__file__).parent
NUMPY_ONLY = "problems/cec/instances.py", "strategies/steady/"
PRODUCTS = {
    *("dot", "dot_general", "vdot", "vecdot", "inner", "tensordot", "einsum", "multi_dot"),
    *("matmul", "matvec", "vecmat", "batch_matmul", "matrix_power"),
    *("conv", "conv_general_dilated", "convolve", "correlate", "cov", "corrcoef"),
}


def rounded_products(source):
    """The lines that multiply matrices in JAX without naming the highest precision."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(getattr(node, "op", None), ast.MatMult):
            yield node.lineno
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in PRODUCTS:
            exempt = ast.unparse(node.func).startswith(("np.", "kernels."))
            if not exempt and "precision='highest'" not in map(ast.unparse, node.keywords):
                yield node.lineno


def test_every_product_in_the_package_is_in_full_precision():
    found = [
        f"{name}:{line}"
        for file in PACKAGE.rglob("*.py")
        if not (name := file.relative_to(PACKAGE).as_posix()).startswith(NUMPY_ONLY)
        for line in rounded_products(file.read_text(encoding="utf-8"))
    ]
    assert not found, "Use kernels.dot or, for NumPy arrays, np.matmul."
    traced = jax.make_jaxpr(kernels.dot)(np.ones(2), np.ones(2))
    assert "precision=(Precision.HIGHEST, Precision.HIGHEST)" in str(traced)


@pytest.mark.parametrize("source", ["a @ b", "a @= b", "a.dot(b)", "jnp.einsum('i,i', a, b)"])
def test_the_search_sees_a_product(source):
    assert list(rounded_products(source)) == [1]
