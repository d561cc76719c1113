"""The public function that writes the HTML report."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from evojax_robust.engine.storage import files

if TYPE_CHECKING:
    import xarray as xr


def report(
    data: "xr.Dataset",
    path: str | os.PathLike[str] = "report.html",
    *,
    baseline: str | None = None,
    target: float | None = None,
    title: str | None = None,
    record: str | None = None,
) -> Path:
    """Write one self-contained HTML page: convergence, significance, success and diagnostics.

    Args:
        data: The dataset from `sweep` or `load`.
        path: The file to write, or to replace.
        baseline: The strategy to test the others against; by default the study's, or the first.
        target: The value that counts as success; by default the run's own.
        title: The page's title; by default the file's name.
        record: With several objectives, what the tables and `target` judge, as in `compare`.

    Returns:
        The file's path.
    """
    from evojax_robust.analysis.page import page  # it imports matplotlib, which is slow

    if not {"fun", "best"} <= set(getattr(data, "data_vars", ())):
        raise TypeError(f"data must be a dataset from sweep or load; got a {type(data).__name__}.")
    for name in "strategy", "problem":  # restore the axes that `.sel` may have dropped
        data = data if name in data.dims else data.expand_dims(name)
    data = data.transpose("strategy", "problem", ...)
    file = Path(path).expanduser()
    if file.is_dir() or file.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"path must name an HTML file, such as 'report.html'; got {str(path)!r}.")
    text = page(data, file.stem if title is None else title, baseline, target, record)
    file.parent.mkdir(parents=True, exist_ok=True)
    with files.replacing(file) as stream:
        stream.write(text.encode())
    return file
