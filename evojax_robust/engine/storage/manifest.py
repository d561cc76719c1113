"""A store's folder: its manifest, and the files beside it."""

import importlib.metadata
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from evojax_robust.engine import errors
from evojax_robust.engine.results.trials import TrialResults
from evojax_robust.engine.storage import files

FORMAT_VERSION = 3
MANIFEST, LOCK, RESULTS, PIECES, RUNNING = "store.json", ".lock", "results.nc", "pieces", "running"
ENDED, EVALUATIONS = "ended", "evaluations"
_KINDS = RUNNING, PIECES, ENDED, EVALUATIONS


def versions() -> dict[str, str]:
    """Those of the libraries that decide a result's last bits."""
    try:
        version = importlib.metadata.version("evojax-robust")
    except importlib.metadata.PackageNotFoundError:
        version = "unknown"
    return {
        "evojax_robust_version": version,
        "jax_version": jax.__version__,
        "numpy_version": np.__version__,
    }


def require_version(version: Any, file: Path, known: int) -> None:
    """Refuse a file from a later release."""
    if version not in range(1, known + 1):
        raise errors.RefusedError(
            f"{file} has format version {version}, and this release reads up to {known}: "
            "upgrade evojax_robust."
        )


def read(folder: Path) -> dict[str, Any] | None:
    """The manifest or, if that is damaged, its copy; None if the folder is no store."""
    present = [path for path in _copies(folder) if path.is_file()]
    for path in present:
        try:
            manifest = json.loads(path.read_bytes())
            version = manifest["format_version"]
        except (ValueError, KeyError, TypeError):
            warnings.warn(f"{path} is damaged.", RuntimeWarning, stacklevel=1)
        else:
            require_version(version, path, FORMAT_VERSION)
            return manifest
    if present or any(folder.glob(f"{PIECES}/*.npz")) or any(folder.glob(f"{RUNNING}/*.npz")):
        raise errors.RefusedError(
            f"{folder / MANIFEST} is damaged or missing, so what the store holds is unknown. "
            "Restore that file, or choose another folder."
        )
    return None


def write(folder: Path, content: dict[str, Any]) -> None:
    """Write the manifest and its copy."""
    text = json.dumps(content | {"format_version": FORMAT_VERSION}, indent=1, ensure_ascii=False)
    for path in _copies(folder):
        with files.replacing(path) as file:
            file.write(text.encode())
    files.sync_folder(folder.absolute().parent)  # the store's own name may be new


def name(jobs: np.ndarray, trials: np.ndarray) -> str:
    """How the file of some lanes begins: by the first. Labels never become paths."""
    return f"{jobs[0]}-{trials[0]}"


def read_lanes(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a file in one of a store's two folders, as the present format has them."""
    arrays = files.read_arrays(path)
    if "job" in arrays:  # in version 1 a file had one job, and kept a last generation apart
        arrays["jobs"] = np.full(len(arrays["trials"]), arrays.pop("job"))
        for latest in [key for key in arrays if key.startswith("latest/")]:
            history = latest.replace("latest", "history", 1)
            arrays[history] = np.concatenate([arrays[history], arrays.pop(latest)], axis=1)
    return arrays


def contents(folder: Path, repair: bool = False) -> Iterator[tuple[Path, dict[str, np.ndarray]]]:
    """Each sound file in one of a store's two folders. Damaged ones are reported."""
    for path in sorted(folder.glob("[0-9]*-[0-9]*.npz")):
        try:
            arrays = read_lanes(path)
        except FileNotFoundError:  # a writer has replaced it
            continue
        except errors.DamagedError as error:
            outcome = "are computed again" if repair else "are missing until the run is resumed"
            warnings.warn(f"{error}; its trials {outcome}.", RuntimeWarning, stacklevel=1)
            if repair:
                path.unlink()
        else:
            if path.name.partition(".")[0] == name(
                arrays["jobs"], arrays["trials"]
            ):  # no stray copy
                yield path, arrays


def pieces(folder: Path) -> Iterator[TrialResults]:
    """The results of every lane that has ended."""
    return (TrialResults.from_arrays(arrays) for _, arrays in contents(folder / PIECES))


def journal(folder: Path, job: int, lane: int) -> Path:
    """The file of a lane's evaluations, which is made if there is none."""
    path = folder / EVALUATIONS / f"{job}-{lane}.jsonl"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.touch()
        files.sync_folder(path.parent)
    return path


def journals(folder: Path) -> dict[tuple[int, int], Path]:
    """Those that there are, by job and lane."""
    named = (
        (re.fullmatch(r"(\d+)-(\d+)", p.stem), p) for p in folder.glob(f"{EVALUATIONS}/*.jsonl")
    )
    return dict(sorted(((int(m[1]), int(m[2])), path) for m, path in named if m))


def can_go_on(folder: Path) -> bool:
    """Whether the last state of each lane that has ended was kept."""
    lanes = (
        lane for piece in pieces(folder) for lane in zip(piece.jobs, piece.trials, strict=True)
    )
    return all((folder / ENDED / f"{job}-{lane}.npz").exists() for job, lane in lanes)


def clear_pieces(folder: Path) -> None:
    """Remove the results of the lanes that have ended."""
    for path in folder.glob(f"{PIECES}/*.npz"):
        path.unlink()
    files.sync_folder(folder / PIECES)


def clear(folder: Path) -> None:
    """Remove a store's own files, the manifest last, and nothing else."""
    for path in (
        *(path for kind in _KINDS for path in folder.glob(f"{kind}/*.npz")),
        *journals(folder).values(),
        folder / RESULTS,
    ):
        path.unlink(missing_ok=True)
    # Or a power cut could bring old trials back under the next run's manifest.
    for changed in filter(Path.is_dir, (*(folder / kind for kind in _KINDS), folder)):
        files.sync_folder(changed)
    for path in _copies(folder):
        path.unlink(missing_ok=True)


def _copies(folder: Path) -> list[Path]:
    return [folder / MANIFEST, folder / PIECES / MANIFEST]
