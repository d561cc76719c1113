"""NumPy's masked arrays, whose mask a conversion would silently drop."""

from typing import Any

import numpy as np


def filled(values: Any) -> Any:
    """`values` with NaN for a masked number, and False for a masked truth value."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        return [filled(value) for value in values]
    if not np.ma.isMaskedArray(values):
        return values
    if values.dtype == np.bool_:
        return np.ma.filled(values, False)
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
