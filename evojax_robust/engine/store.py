"""Results on disk: netCDF with a format version."""

import importlib.metadata
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
RESULTS_FILE = "results.nc"
_WORTH_PACKING = 1 << 16  # bytes


def provenance() -> dict[str, Any]:
    """The attributes that every dataset carries, so that any saved copy of it can be loaded."""
    try:
        version = importlib.metadata.version("evojax-robust")
    except importlib.metadata.PackageNotFoundError:
        version = "unknown"
    return {
        "format_version": FORMAT_VERSION,
        "evojax_robust_version": version,
        "jax_version": jax.__version__,
    }


def save(data: "xarray.Dataset", folder: Path) -> Path:
    """Write `data` into `folder`, whole or not at all."""
    path, partial = folder / RESULTS_FILE, folder / f".{RESULTS_FILE}.{os.getpid()}"
    try:
        packed = {"zlib": True, "complevel": 1, "shuffle": True}
        encoding = {
            name: packed
            for name, values in data.items()
            if values.nbytes > _WORTH_PACKING and values.dtype.kind in "fi"
        }
        data.to_netcdf(partial, engine="h5netcdf", encoding=encoding)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return path


def load(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Read a sweep's results from a netCDF file, or from the folder that a study wrote."""
    import xarray

    file = Path(path).expanduser()
    file = file / RESULTS_FILE if file.is_dir() else file
    if not file.is_file():
        raise FileNotFoundError(f"There are no results at {file}.")
    try:
        data = xarray.load_dataset(file, engine="h5netcdf")
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{file} is damaged, or is not a netCDF-4 file: {error}") from error
    version = data.attrs.get("format_version")
    if version is None:
        raise ValueError(f"{file} has no format_version, so it holds no evojax_robust results.")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{file} has format version {version}, and this release reads {FORMAT_VERSION}: "
            "upgrade evojax_robust."
        )
    return data
