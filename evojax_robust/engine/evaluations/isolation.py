"""Worker processes that can be killed and replaced one at a time.

The standard library's pools cannot do that. If one of its processes ends, a `ProcessPoolExecutor`
fails every call, and a `multiprocessing` pool waits for ever. So each worker is a pool of one here,
with the settings of the user's pool.
"""

import collections
import contextlib
import dataclasses
import functools
import math
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from typing import Any, Protocol, Self

from evojax_robust.engine.evaluations.table import Outcome


class Call(Protocol):
    """One call of the objective, for one point or a batch. It can go to another process."""

    @property
    def journal(self) -> Any:
        """Where its outcomes are stored; None if nowhere."""

    def __call__(self, timeout: float | None) -> list[Outcome]:
        """Make it, and store its outcomes."""

    def without_journal(self) -> Self:
        """The same call, which stores nothing."""

    def stored(self, outcomes: list[Outcome]) -> list[Outcome]:
        """Store these outcomes, and return them."""

    def lost(self, status: str, text: str, started: float) -> list[Outcome]:
        """Store and return the outcomes of a call that will never return."""


@dataclasses.dataclass(eq=False)
class _Worker:
    pool: ProcessPoolExecutor
    call: Call | None = None
    future: Any = None  # of that call
    started: float = math.inf  # when the call began; not before the process is ready
    is_ready: bool = False


class Processes:
    """As many processes as the user's pool has. Only the thread that made it may call it."""

    def __init__(self, pool: Any, timeout: float | None, end: Callable[[Call, Any], None]) -> None:
        """`end` is given each call with its outcomes or its exception, from any thread."""
        is_executor = isinstance(pool, ProcessPoolExecutor)
        self._most = pool._max_workers if is_executor else pool._processes
        self._context = pool._mp_context if is_executor else pool._ctx
        self._initial, self._timeout, self._end = (pool._initializer, pool._initargs), timeout, end
        self._workers, self._waiting = list[_Worker](), collections.deque[Call]()

    def submit(self, call: Call) -> None:
        """Have a call made as soon as a process is free."""
        self._waiting.append(call)
        self.attend()

    def attend(self) -> None:
        """Replace the processes that have died or are late, and hand out the calls that wait."""
        for worker in list(self._workers):
            if worker.call is not None:
                self._look_at(worker, worker.call)
        while self._waiting:
            free = [worker for worker in self._workers if worker.call is None]
            if not free and len(self._workers) == self._most:
                return
            worker = free[0] if free else self._started(self._waiting[0])
            try:
                worker.future = worker.pool.submit(self._waiting[0], None)
            except BrokenExecutor:  # it has died while it was idle
                self._remove(worker)
                self._require_ready(worker)
                continue
            worker.call = call = self._waiting.popleft()
            worker.started = time.time()
            worker.future.add_done_callback(functools.partial(self._on_done, call))

    def close(self, finishes: bool) -> None:
        """End the processes. If it `finishes`, calls whose results are stored may end first."""
        self._waiting.clear()
        try:
            while finishes and any(w.call and w.call.journal for w in self._workers):
                time.sleep(0.05)
                self.attend()
        finally:
            for worker in list(self._workers):
                self._remove(worker)

    def _started(self, call: Call) -> _Worker:
        worker = _Worker(ProcessPoolExecutor(1, self._context, _prepare, self._initial))

        def on_ready(future: Future[Any]) -> None:
            worker.started = time.time()
            worker.is_ready = not future.cancelled() and future.exception() is None

        self._workers.append(worker)
        # Receiving the call imports the user's code, which must not count towards the timeout.
        worker.pool.submit(bool, call).add_done_callback(on_ready)
        return worker

    def _on_done(self, call: Call, future: Future[Any]) -> None:
        if not future.cancelled() and not isinstance(future.exception(), BrokenExecutor):
            self._end(call, future.exception() or future.result())

    def _look_at(self, worker: _Worker, call: Call) -> None:
        if worker.future.done():
            worker.call = None
            if isinstance(worker.future.exception(), BrokenExecutor):
                code = self._remove(worker)
                self._require_ready(worker)
                text = f"Its process died with the exit code {code}, and was replaced."
                self._end(call, call.lost("died", text, worker.started))
        elif worker.is_ready and time.time() > worker.started + (self._timeout or math.inf):
            self._remove(worker)
            if worker.future.cancelled() or isinstance(worker.future.exception(), BrokenExecutor):
                text = f"No result within {self._timeout:g} s. Its process was killed and replaced."
                self._end(call, call.lost("timeout", text, worker.started))

    def _require_ready(self, worker: _Worker) -> None:
        if not worker.is_ready:
            raise RuntimeError(
                "A worker process died before it could begin. It must be able to import the "
                "objective: define that at the top level of a module or script, and start the run "
                "under `if __name__ == '__main__':`."
            )

    def _remove(self, worker: _Worker) -> int | None:
        """Kill its process, and the programs that a call has started. Returns the exit code."""
        self._workers.remove(worker)
        processes = list(worker.pool._processes.values())
        is_idle = worker.call is None and not worker.pool._broken  # then it may end as usual
        for process in () if is_idle else processes:
            _kill_group(process.pid)
            process.kill()
        worker.pool.shutdown(cancel_futures=True)
        return next((process.exitcode for process in processes), None)


def _prepare(initializer: Callable[..., Any] | None, arguments: tuple[Any, ...]) -> None:
    """In a new process: lead a group of its own, which ends when the run's process does."""
    if hasattr(os, "setsid"):
        os.setsid()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if initializer is not None:
        initializer(*arguments)


def _end_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        _kill_group(os.getpid())
        os._exit(1)


def _kill_group(leader: Any) -> None:
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError, PermissionError):  # none of it is left
            os.killpg(leader, signal.SIGKILL)
