"""A sweep's results on disk: netCDF with a format version."""

import contextlib
import functools
import io
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from evojax_robust.engine import errors
from evojax_robust.engine.evaluations.table import Table
from evojax_robust.engine.results.dataset import Column, DatasetLayout
from evojax_robust.engine.results.frame import Rows
from evojax_robust.engine.results.trials import TrialResults
from evojax_robust.engine.storage import files, manifest
from evojax_robust.engine.storage.pinned import PinnedFile

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1

#: Results of more bytes than this are read as they are needed.
_READ_AT_ONCE = 1 << 24
_CHUNK_BYTES = 1 << 16

#: Up to so many trials, a variable with one value for each is written and read whole.
_FEW_TRIALS = 1 << 16


def provenance() -> dict[str, Any]:
    """The attributes that every dataset carries, so that any saved copy of it can be loaded."""
    return {"format_version": FORMAT_VERSION, **manifest.versions()}


def write(
    folder: Path, layout: DatasetLayout, pieces: Callable[[], Iterable[TrialResults]]
) -> None:
    """Write the dataset piece by piece. Only variables with few values stay in memory."""
    coords, columns = layout.survey(pieces())
    small = {name: c for name, c in columns.items() if _is_small(c.dims, math.prod(c.shape))}
    large = {name: column for name, column in columns.items() if name not in small}
    dataset = layout.in_memory(coords, small, pieces())
    with (
        files.replacing(folder / manifest.RESULTS) as file,
        files.Guarded(file) as guarded,
        _netcdf(guarded, dataset, large) as arrays,
    ):
        layout.fill(arrays, coords, (piece for piece in pieces() if not guarded.error))


def _is_small(dims: tuple[Any, ...], size: int) -> bool:
    return dims[-1:] == ("trial",) and size <= _FEW_TRIALS


class _Text:
    """An array of short words on disk. netCDF holds them as characters along a last axis."""

    def __init__(self, characters: Any) -> None:
        self._characters = characters
        self.shape, self._length = characters.shape[:-1], characters.shape[-1]

    def __setitem__(self, index: Any, words: np.ndarray) -> None:
        self._characters[index] = words.astype(f"S{self._length}", "C")[..., None].view("S1")


@functools.cache
def require_libraries() -> None:
    """Write and read a tiny dataset, so that a broken library fails before a run, not after it."""
    try:
        import xarray

        file, column = io.BytesIO(), Column(("trial", "generation"), (1, 1), np.dtype(float))
        small = xarray.Dataset({"status": ("trial", ["running"])})
        with _netcdf(file, small, {"best": column}) as arrays:
            arrays["best"][0] = 1
        xarray.load_dataset(file, engine="h5netcdf")
    except Exception as error:
        raise errors.StoreError(
            f"The results could not be written with the libraries that are installed ({error!r}), "
            "so nothing was run. Upgrade them: pip install --upgrade xarray h5netcdf h5py."
        ) from error


@contextlib.contextmanager
def _netcdf(
    file: Any, small: "xarray.Dataset", large: dict[str, Column]
) -> Iterator[dict[str, Any]]:
    """Write `small` to `file`, and give an array there for each of `large`, to be filled."""
    import h5netcdf
    import h5py

    small.to_netcdf(file, engine="h5netcdf")
    with h5netcdf.File(file, "a") as netcdf:
        for name, column in large.items():
            _create(netcdf, name, column)
    # h5netcdf would look every dimension up at each write. Each variable has a cache of chunks.
    with h5py.File(file, "r+", rdcc_nbytes=16 * _CHUNK_BYTES) as hdf5:
        yield {
            name: _Text(hdf5[name]) if column.dtype.kind == "U" else hdf5[name]
            for name, column in large.items()
        }


def _create(netcdf: Any, name: str, column: Column) -> None:
    if is_text := column.dtype.kind == "U":
        length = column.dtype.itemsize // 4
        column = Column((*column.dims, "character"), (*column.shape, length), np.dtype("S1"))
    for dim, size in zip(column.dims, column.shape, strict=True):
        if dim not in netcdf.dimensions:
            netcdf.dimensions[dim] = size
    chunks, room = [1] * len(column.shape), _CHUNK_BYTES // column.dtype.itemsize
    for axis in reversed(range(len(chunks))):
        if column.dims[axis] != "trial" or "item" not in column.dims:  # a piece has one trial
            chunks[axis] = max(1, min(column.shape[axis], room // math.prod(chunks)))
    options = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}
    blank = {"fillvalue": np.nan} if column.dtype.kind == "f" else {}
    variable = netcdf.create_variable(
        name, column.dims, column.dtype, chunks=tuple(chunks), **options, **blank
    )
    if is_text:
        variable.attrs["_Encoding"] = "utf-8"


def load(path: str | os.PathLike[str]) -> Any:
    """Load the results of a sweep as an xarray dataset, or the evaluations in a checkpoint.

    Large results are read lazily. If the sweep has not finished, this warns and returns the
    finished trials; the others have the status "running".

    The `checkpoint` of a `Search`, or of `minimize` with `jit=False`, gives a pandas DataFrame like
    `Result.table`. It can be read while the run goes on.

    Args:
        path: The `store` or `checkpoint` of a run, the output folder of a study, or a netCDF file.
    """
    path = Path(path).expanduser()
    stored = manifest.read(path) if path.is_dir() else None
    if stored is None:
        return _open(path / manifest.RESULTS if path.is_dir() else path)
    if "table" in stored:
        tables = {lane: Table(file) for (_, lane), file in manifest.journals(path).items()}
        return Rows.of(stored["table"], tables).frame
    if stored["frame"] is None:
        raise ValueError(f"{path} is a checkpoint of minimize: call that again to get its result.")
    try:
        data = _open(path / manifest.RESULTS)
        if data.sizes["trial"] == stored["trials"]:
            return data
        data.close()
    except FileNotFoundError:
        pass
    except errors.DamagedError as error:
        warnings.warn(f"{error} It is read from the store's pieces.", RuntimeWarning, stacklevel=2)

    data = DatasetLayout(**stored["frame"]).dataset(lambda: manifest.pieces(path))
    if "status" not in data:
        raise FileNotFoundError(f"There are no results at {path} yet: no trial has ended.")
    if missing := int((data["status"] == "running").sum()):
        message = f"{missing} of the {data['status'].size} trials in {path} have not ended."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return data


def _open(file: Path) -> "xarray.Dataset":
    import h5netcdf
    import xarray
    from xarray.backends import CachingFileManager, H5NetCDFStore

    if not file.is_file():
        raise FileNotFoundError(f"There are no results at {file}.")
    try:
        with xarray.open_dataset(file, engine="h5netcdf") as data:
            is_small = data.nbytes <= _READ_AT_ONCE
            if is_small:
                data.load()
        if not is_small:
            # Through a manager, since early versions of xarray cannot pickle a file object.
            text = {"decode_vlen_strings": True}
            manager = CachingFileManager(h5netcdf.File, PinnedFile(file), mode="r", kwargs=text)
            data = xarray.open_dataset(H5NetCDFStore(manager, mode="r"))
            data.set_close(None)  # it could not be opened again; it is closed when it is dropped
            for variable in data.values():
                if _is_small(variable.dims, variable.size):
                    variable.load()
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise errors.DamagedError(
            f"{file} is damaged, or is not a netCDF-4 file: {error}."
        ) from error
    version = data.attrs.get("format_version")
    if version is None:
        raise ValueError(f"{file} has no format_version, so it holds no evojax_robust results.")
    manifest.require_version(version, file, FORMAT_VERSION)
    return data
