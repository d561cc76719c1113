"""Whether a store holds the run that is now asked for."""

import functools
import hashlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from evojax_robust.core.basics import ordered
from evojax_robust.core.spaces.layout import Layout
from evojax_robust.core.tracing import closures
from evojax_robust.core.tracing.tracer import Recognised
from evojax_robust.engine.spec.jobs import Job
from evojax_robust.engine.spec.settings import Settings
from evojax_robust.engine.storage import configuration, fingerprints, manifest, probes, reevaluation

_ORDER = "the order of the keys"


class Identity:
    """That of labelled jobs: their configuration, and what their functions compute."""

    def __init__(
        self, jobs: Mapping[str, Job], settings: Settings, axes: Mapping[str, Any]
    ) -> None:
        self._jobs, self._settings, self._axes = jobs, settings, axes
        # The numbered jobs of each problem, by the label of the first.
        self._problems: dict[str, dict[int, Job]] = {}
        first: dict[int, str] = {}
        for number, (label, job) in enumerate(jobs.items()):
            key = first.setdefault(id(job.problem), label)
            self._problems.setdefault(key, {})[number] = job
        # Taken now, before the objective has been called and changed a counter of its own.
        self._reads = {
            label: closures.digests(jobs[label].problem.objective.problem.fn)
            | _key_order(jobs[label].problem.space.layout)
            for label in self._problems
            if not settings.jit
        }

    def described(self) -> dict[str, Any]:
        """The entries of a new manifest. Jobs refer to fingerprints by their place in the list."""
        # Equal functions of two problems are tried at other points, so each has its own.
        places: dict[tuple[int, Recognised], int] = {}
        by_job = {
            label: {
                name: places.setdefault((id(job.problem), function), len(places))
                for name, function in _functions(job).items()
            }
            for label, job in self._jobs.items()
        }
        functions = {"fingerprints": [fingerprints.of(f) for _, f in places], "runs": by_job}
        return {
            "configuration": configuration.describe(self._jobs, self._settings, self._axes),
            "functions": functions | {"reads": self._reads},
        }

    def difference(self, stored: dict[str, Any], folder: Path) -> str | None:
        """The first way in which the run with the `stored` manifest differs, in words."""
        is_old = "functions" not in stored
        text = probes.function_text if is_old else configuration.function_text
        wanted = configuration.describe(self._jobs, self._settings, self._axes, text)
        if found := configuration.difference(stored["configuration"], wanted):
            return found
        same_versions = stored["versions"][0] == manifest.versions()
        compare = self._probes if is_old else self._fingerprints
        return next(compare(stored, folder, same_versions), None)

    def _fingerprints(self, stored: Any, folder: Path, same_versions: bool) -> Iterator[str]:
        kept, runs = stored["functions"]["fingerprints"], stored["functions"]["runs"]

        @functools.cache
        def difference(place: int, function: Recognised) -> str | None:
            return fingerprints.difference(kept[place], function, same_versions)

        for label, job in self._jobs.items():
            functions = _functions(job)
            for name in sorted(runs[label].keys() ^ functions.keys()):
                yield f"{_subject(name, label)} was {'not ' * (name in functions)}given"
            for name, function in functions.items():
                if found := difference(runs[label][name], function):
                    yield _sentence(name, label, found)
                # A strategy's short trial search need not reach the part that was changed.
                is_methods = name.endswith(".methods") and same_versions
                if is_methods and fingerprints.is_rewritten(kept[runs[label][name]], function):
                    yield f"{_subject(name, label)} have been changed"
        for label in self._problems:
            objective = self._jobs[label].problem.objective
            traced = objective.traced
            if traced is None:
                yield from self._plain(stored["functions"]["reads"][label], folder, label)
            elif not (
                objective.stochastic
                or fingerprints.is_identical(kept[runs[label]["objective"]], traced)
            ):
                yield from self._reevaluated(folder, label)

    def _plain(self, reads: dict[str, str], folder: Path, label: str) -> Iterator[str]:
        """A plain objective may be dear, so it is called only if there is a sign of a change."""
        now = self._reads[label]
        changed = [name or "its code" for name, d in reads.items() if now.get(name) != d]
        changed += {_ORDER} & now.keys() - reads.keys()
        try:
            if changed:
                yield from self._reevaluated(folder, label)
        except reevaluation.UnrepeatableError:
            warnings.warn(
                f"{_subject('objective', label).replace('the', 'The', 1)} may have changed since "
                f"{folder} was begun ({', '.join(changed[:3])}), and being noisy it cannot be "
                "compared with the stored values. If it has, choose another folder.",
                RuntimeWarning,
                stacklevel=1,
            )

    def _probes(self, stored: Any, folder: Path, same_versions: bool) -> Iterator[str]:
        for label in self._problems:
            if kept := stored["configuration"]["runs"][label].get("probes"):
                if found := probes.difference(kept, self._jobs[label].problem, same_versions):
                    yield _sentence("objective", label, found)
                if not self._jobs[label].problem.objective.stochastic:
                    yield from self._reevaluated(folder, label)

    def _reevaluated(self, folder: Path, label: str) -> Iterator[str]:
        if found := reevaluation.difference(folder, self._problems[label], self._settings.calls):
            yield _sentence("objective", label, found)


def _key_order(layout: Layout) -> dict[str, str]:
    """That of a solution's dicts, by which an objective may read them; nothing if it is sorted."""
    if ordered.is_sorted(layout.written):
        return {}
    return {_ORDER: hashlib.sha256(repr(ordered.keys(layout.written)).encode()).hexdigest()[:12]}


def _functions(job: Job) -> dict[str, Recognised]:
    own = {f"strategy.{name}": function for name, function in job.strategy._functions().items()}
    return job.problem.objective.functions() | own


def _subject(name: str, label: str) -> str:
    return ("the objective" if name == "objective" else name) + (f" of {label}" if label else "")


def _sentence(name: str, label: str, found: str) -> str:
    owner = _subject(name.removesuffix(".methods"), "")
    return (f"for {label}, " if label else "") + f"{owner}'s {found}"
