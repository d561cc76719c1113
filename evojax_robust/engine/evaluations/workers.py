"""Calls of a plain objective on any executor, each of which may hang or take its worker with it."""

import collections
import concurrent.futures as futures
import functools
import math
import multiprocessing.pool
import operator
import queue
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any, Self

from evojax_robust.core.basics import checks, devices
from evojax_robust.engine.evaluations.isolation import Call, Processes
from evojax_robust.engine.evaluations.table import Outcome

#: A call of the objective, with an outcome for each of its points.
Ended = tuple[Any, list[Outcome]]

#: Every wait is cut into pieces of so many seconds: on Windows, Ctrl-C cannot end one.
_WAIT_SECONDS = 0.05

#: A Dask cluster is asked for its size no more often than this.
_COUNT_SECONDS = 5.0


class Workers:
    """The user's executor, or the calling thread. It is a context for the length of a run.

    Attributes:
        running: The calls that were submitted, and that `wait` has not yet returned.
    """

    def __init__(self, executor: Any, timeout: float | None, asynchronous: bool | int) -> None:
        """A number for `asynchronous` says how many calls the executor runs at a time."""
        self.executor, self.timeout, self.running = executor, timeout, set[Call]()
        self._given = None if isinstance(asynchronous, bool) else asynchronous
        self._ended = queue.SimpleQueue[tuple[Call, Any]]()  # with outcomes, or an exception
        self._processes: Processes | None = None
        self._is_asynchronous = bool(asynchronous)
        self._isolates = bool(asynchronous or timeout) and _has_processes(executor)
        self._futures: dict[Call, futures.Future[Any]] = {}
        self._counted, self._count = -math.inf, 0

    @classmethod
    def checked(cls, executor: Any, timeout: Any, asynchronous: Any, jit: bool) -> Self:
        """Validate the user's arguments."""
        if executor is not None and not hasattr(executor, "map"):
            raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}.")
        if executor is not None and jit:
            raise ValueError("executor runs plain Python objectives: pass jit=False with it.")
        if _is_dask(executor, "Client"):
            raise TypeError("executor is a Dask client: pass client.get_executor() instead.")
        if timeout is not None:
            timeout = checks.seconds("timeout", timeout)
        if not isinstance(asynchronous, bool):
            asynchronous = checks.count("asynchronous, if not True or False,", asynchronous)
        for name, value in {"timeout": timeout, "asynchronous": asynchronous}.items():
            if value and jit:
                raise ValueError(f"{name} is for plain Python objectives: pass jit=False with it.")
        workers = cls(executor, timeout, asynchronous)
        if asynchronous and executor is not None:
            if not _can_submit(executor):
                raise TypeError("asynchronous needs an executor with the method submit.")
            if workers.count is None:
                raise ValueError(
                    f"The number of workers of a {type(executor).__name__} is unknown: pass it in "
                    "place of True, as in asynchronous=8."
                )
        return workers

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *_: object) -> None:
        # In an asynchronous run all have begun, and can still store their results.
        for future in () if self._is_asynchronous else list(self._futures.values()):
            future.cancel()
        if self._processes is not None:
            # After an error in one call, the others are left to end and to store their results.
            self._processes.close(finishes=kind is not None and issubclass(kind, Exception))

    @property
    def is_in_use(self) -> bool:
        """Whether the user has passed anything that shows the objective to be slow."""
        return self.executor is not None or self.timeout is not None

    @property
    def has_news(self) -> bool:
        """Whether `wait` would return at once."""
        return not self._ended.empty()

    @property
    def count(self) -> int | None:
        """How many calls can run at a time; None if the executor does not say."""
        executor = self.executor
        if executor is None or self._given:
            return 1 if executor is None else self._given
        if _is_dask(executor, "ClientExecutor"):
            if time.monotonic() > self._counted + _COUNT_SECONDS or not self._count:
                self._counted = time.monotonic()
                self._count = sum(executor._client.nthreads().values())
            return max(self._count, 1)  # an adaptive cluster starts when it is given work
        sizes = (getattr(executor, name, None) for name in ("_max_workers", "_processes"))
        return next((size for size in sizes if isinstance(size, int)), None)

    def map(self, calls: Sequence[Call]) -> Iterator[Ended]:
        """Have all these calls made, and give each as it ends."""
        if self.executor is None:
            yield from ((call, self._made_here(call)) for call in calls)
        elif not _can_submit(self.executor):
            yield from self._mapped(calls)
        else:
            for call in calls:
                self.submit(call)
            while self.running:
                yield from self.wait()

    def submit(self, call: Call) -> None:
        """Have a call made."""
        self.running.add(call)
        executor, end = self.executor, functools.partial(self._end, call)
        if executor is None:
            end(self._made_here(call))
        elif self._isolates:
            self._processes = self._processes or Processes(executor, self.timeout, self._end)
            self._processes.submit(call)
        elif isinstance(executor, multiprocessing.pool.Pool):
            executor.apply_async(call, (self.timeout,), callback=end, error_callback=end)
        else:
            sent = call if _is_local(executor) else call.without_journal()
            try:
                self._futures[call] = future = executor.submit(sent, self.timeout)
            except futures.BrokenExecutor as error:
                end(error)
            else:
                future.add_done_callback(functools.partial(self._on_done, call, time.time()))

    def wait(self, deadline: float = math.inf) -> list[Ended]:
        """The next call to end, with its outcomes; or none, if the `deadline` comes first."""
        while True:
            if self._processes is not None:
                self._processes.attend()
            try:
                call, result = self._ended.get(timeout=_WAIT_SECONDS)
            except queue.Empty:
                if time.monotonic() >= deadline:
                    return []
                continue
            self.running.discard(call)
            self._futures.pop(call, None)
            if isinstance(result, futures.BrokenExecutor) and _has_processes(self.executor):
                # One death ends a whole pool. Each call is made again, in a process of its own.
                self._isolates = True
                self.submit(call)
            elif isinstance(result, BaseException):
                raise result
            else:
                return [(call, result)]

    def _made_here(self, call: Call) -> list[Outcome]:
        with devices.inside_users_mesh():
            return call(self.timeout)

    def _end(self, call: Call, result: Any) -> None:
        self._ended.put((call, result))

    def _on_done(self, call: Call, started: float, future: futures.Future[Any]) -> None:
        try:
            result = future.result()
            self._end(call, result if _is_local(self.executor) else call.stored(result))
        except BaseException as error:
            if _is_dask(error, "KilledWorker"):
                text = "Its worker died each time that Dask tried it."
                self._end(call, call.lost("died", text, started))
            else:
                self._end(call, error)

    def _mapped(self, calls: Sequence[Call]) -> Iterator[Ended]:
        sent = [functools.partial(call.without_journal(), self.timeout) for call in calls]
        waiting = collections.deque(calls)
        for result in self.executor.map(operator.call, sent):
            if isinstance(result, list) and waiting:
                yield waiting[0], waiting.popleft().stored(result)
        if waiting:
            raise TypeError(
                "executor.map must give the result of each call, as that of concurrent.futures "
                "does. For Dask, pass client.get_executor()."
            )


def _can_submit(executor: Any) -> bool:
    own = getattr(type(executor), "submit", futures.Executor.submit)
    return own is not futures.Executor.submit or isinstance(executor, multiprocessing.pool.Pool)


def _is_local(executor: Any) -> bool:
    """Whether its workers are known to run on this machine, where they can write the journal."""
    return isinstance(executor, futures.ThreadPoolExecutor | futures.ProcessPoolExecutor)


def _has_processes(executor: Any) -> bool:
    is_pool = isinstance(executor, futures.ProcessPoolExecutor | multiprocessing.pool.Pool)
    return is_pool and not isinstance(executor, multiprocessing.pool.ThreadPool)


def _is_dask(value: Any, name: str) -> bool:
    module = sys.modules.get(
        "distributed.cfexecutor" if name == "ClientExecutor" else "distributed"
    )
    return isinstance(value, getattr(module, name, ()))
