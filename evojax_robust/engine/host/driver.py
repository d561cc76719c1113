"""Runs tiles chunk by chunk on every core, with a progress bar, a callback and clean stops."""

import collections
import contextlib
import contextvars
import copy
import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from evojax_robust.core.basics import devices
from evojax_robust.core.strategy import status
from evojax_robust.engine.host import dealing, processes
from evojax_robust.engine.host.collector import Collector
from evojax_robust.engine.host.tile import CHUNK_SECONDS, Tile
from evojax_robust.engine.results.trials import TrialResults
from evojax_robust.engine.spec.groups import Group

T = TypeVar("T")

#: How many tiles wait for the threads, so that these have work while the next group compiles.
_QUEUE = 1024
#: Every wait is cut into pieces of so many seconds: on Windows, Ctrl-C cannot end one.
_WAIT_SECONDS = 0.1
#: A run's warning with these words is raised. A filter would change the warnings of all threads.
FATAL_WARNING = contextvars.ContextVar("FATAL_WARNING", default="")


class TimeLimit(NamedTuple):
    """A limit of `seconds` from the moment `began`, which is a value of `time.monotonic`."""

    began: float
    seconds: float

    def deadline(self) -> float:
        """When a search that starts now must end. It always gets a tenth of the seconds."""
        return max(self.began + self.seconds, time.monotonic() + self.seconds / 10)


def run(
    collector: Collector,
    present: Callable[[list[TrialResults]], T],
    callback: Callable[[T], object] | None,
    progress: bool | None,
    limit: TimeLimit | None = None,
) -> list[TrialResults]:
    """Run what is left in `collector`. `present` turns results into what the callback sees.

    Returns:
        The results of lanes that the callback or the `limit` stopped. They are saved as unfinished.

    Raises:
        KeyboardInterrupt: With the results so far as its `result`, except from a sweep's store,
            which may not fit in memory.
    """
    stopped = []

    def stop(running: list[Tile]) -> bool:
        so_far = [*collector.results(), *(tile.results() for tile in running)]
        x64 = any(group.problem.x64 for group in collector.groups)
        with jax.enable_x64(x64), devices.inside_users_mesh():
            # Copies, since the callback may change what it is given.
            answer: Any = callback is not None and callback(present(copy.deepcopy(so_far)))
        return is_true(answer)

    runner = _Runner(collector, progress)
    try:
        with runner:
            in_step = callback is not None or limit is not None
            tiles = _compiled(dealing.tiles(collector, in_step))
            if in_step:
                asked = None if callback is None else stop
                left, reason = runner.run_in_step(list(tiles), asked, limit)
                for tile in left:
                    collector.keep(tile, now=True)
                    stopped.append(tile.results(reason))
            else:
                runner.run(tiles, None)
    except KeyboardInterrupt as interrupt:
        if not collector.durable or collector.groups[0].settings.keep_survivors:
            attach_result(interrupt, lambda: present(runner.results_so_far()))
        raise
    collector.gather()
    return stopped


def is_true(answer: Any) -> bool:
    """Whether that is what the user's callback has returned."""
    if np.size(answer) != 1:
        raise ValueError("callback must return one truth value: use .all() or .any().")
    return bool(answer)


def attach_result(interrupt: Any, so_far: Callable[[], Any]) -> None:
    """Leave the results so far on the exception, since the call will not return them."""
    try:
        interrupt.result = so_far()
    except Exception:  # no generation has ended, or a second Ctrl-C has cut one in half
        interrupt.result = None
    else:
        interrupt.add_note(
            "The result so far is this exception's attribute `result`. At a prompt or in a "
            "notebook, that is sys.last_value.result."
        )


def require_stops(callback: Any, seconds: Any = None) -> None:
    """Refuse a callback that is not callable, and either argument with several processes."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the results so far, got {callback!r}.")
    for name, stop in {"callback": callback, "seconds": seconds}.items():
        if stop is not None and processes.rank_and_count()[1] > 1:
            raise ValueError(f"{name} cannot follow a run over several processes: leave it out.")


def warn(cautions: Iterable[str]) -> None:
    """Pass on the warnings of a run: the first of each kind."""
    for message in {text.partition(":")[0]: text for text in reversed(list(cautions))}.values():
        if (words := FATAL_WARNING.get()) and words in message:
            raise RuntimeWarning(message)
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _compiled(tiles: Iterable[Tile]) -> Iterator[Tile]:
    """Every tile, lazily: one group compiles while those before it run."""
    seen = set()
    for tile in tiles:
        if (tile.group, tile.device, tile.width) not in seen:
            seen.add((tile.group, tile.device, tile.width))
            tile.compile()
        yield tile


def _deferred_signals(collector: Collector) -> list[int]:
    """The signals to defer to the end of a chunk, since the state is inconsistent during one."""
    if collector.durable:
        numbers = signal.SIGINT, signal.SIGTERM
        return [n for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)]
    # A plain objective may be slow, and is interrupted at once; its tile keeps its last state.
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return [signal.SIGINT] if is_usual and collector.groups[0].settings.jit else []


class _Runner(contextlib.AbstractContextManager["_Runner"]):
    """The threads, progress bar and chunk lengths of a run. On exit it saves all that it can."""

    def __init__(self, collector: Collector, progress: bool | None) -> None:
        threads, (rank, count) = dealing.threads(collector), processes.rank_and_count()
        self._collector = collector
        self._pool = ThreadPoolExecutor(threads, "evojax_robust") if threads > 1 else None
        self._default_device = devices.chosen()  # which other threads do not inherit
        self._cancelled, self._lock = threading.Event(), threading.Lock()
        self._busy = collections.defaultdict[Any, threading.Lock](threading.Lock)
        self._chunk: dict[tuple[Group, int], int] = {}
        self._active: set[Tile] = set()
        self._deadline = math.inf
        self._signal: int | None = None
        self._handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in _deferred_signals(collector):
                self._handlers[number] = signal.signal(number, self._on_signal)
        self._bar = tqdm(
            total=-(-collector.remaining() // count),
            disable=True if rank else None if progress is None else not progress,
            file=sys.stderr,
            leave=bool(progress),
            smoothing=0.05,
            bar_format="{percentage:3.0f}%|{bar}| {n:.1f}/{total} trials [{elapsed}<{remaining}]",
        )

    def __exit__(self, *_: object) -> None:
        self._cancelled.set()
        try:
            if self._pool:
                self._pool.shutdown(cancel_futures=True)
            self._collector.flush()
            for tile in self._active:
                self._collector.keep(tile, now=True)
        finally:
            self._bar.close()
            self._restore_handlers()
        if self._signal is not None:
            self._pass_on(self._signal)

    def results_so_far(self) -> list[TrialResults]:
        """The results of the lanes that have ended, and of those that have begun."""
        begun = (results for tile in self._active for results in tile.results_so_far())
        if not (found := [*self._collector.results(), *begun]):
            raise LookupError("No generation has ended.")
        return found

    def run(self, tiles: Iterable[Tile], until: int | None) -> None:
        """Advance the lanes of each tile to generation `until`, or to their ends."""
        waiting: set[Future[None]] = set()
        for tile in tiles:
            if self._cancelled.is_set():
                break
            if self._pool is None:
                self._advance(tile, until)
                continue
            waiting.add(self._pool.submit(self._advance, tile, until))
            if len(waiting) >= _QUEUE:
                waiting = self._until_fewer(waiting, _QUEUE // 2)
        self._until_fewer(waiting, 0)

    def run_in_step(
        self,
        tiles: list[Tile],
        stop: Callable[[list[Tile]], object] | None,
        limit: TimeLimit | None,
    ) -> tuple[list[Tile], int]:
        """Advance the tiles together, in strides. Gives those that are stopped, and the reason."""
        length = min(group.expected_generations for group in self._collector.groups)
        longest = max(1, min(100, length // 100)) if stop else sys.maxsize
        stride, until = longest if limit is None else 1, 0
        for tile in tiles:
            tile.begin()
        self._deadline = math.inf if limit is None else limit.deadline()
        while tiles:
            began, until = time.monotonic(), stride + max(until, min(t.generation() for t in tiles))
            self.run(tiles, until)
            if self._cancelled.is_set():
                return [], status.RUNNING
            tiles = [tile for tile in tiles if tile.running]
            if stop and stop(tiles):
                break
            if limit is not None:
                if (now := time.monotonic()) >= self._deadline:
                    return tiles, status.SECONDS
                share = min(self._deadline - now, CHUNK_SECONDS) / max(now - began, 1e-6)
                stride = max(1, min(int(stride * share), 4 * stride, longest))
                self._show_time(now - began, self._deadline - began)
        return tiles, status.CALLBACK

    def _show_time(self, spent: float, available: float) -> None:
        """If only time limits the run, advance the bar by the share of the time just spent."""
        if self._collector.groups[0].budget.is_open:
            self._bar.update((self._bar.total - self._bar.n) * spent / available)

    def _until_fewer(self, waiting: set[Future[None]], most: int) -> set[Future[None]]:
        while len(waiting) > most:
            time.sleep(0 if len(waiting) < 32 else 0.005)  # or it wakes for every short tile
            done, waiting = wait(waiting, _WAIT_SECONDS, FIRST_COMPLETED)
            for future in done:
                future.result()
        return waiting

    def _advance(self, tile: Tile, until: int | None) -> None:
        # An accelerator's memory budget is for one tile, so they take turns on a device.
        turn = self._busy[tile.device] if tile.group.config.vmapped else contextlib.nullcontext()
        with turn, jax.default_device(self._default_device):
            self._active.add(tile)
            while tile.running and (until is None or tile.generation() < until):
                is_late = time.monotonic() >= self._deadline and tile.generation() > 0
                if self._cancelled.is_set() or is_late:
                    return
                self._one_chunk(tile, until)
                self._collector.keep(tile)
            if not tile.running:
                self._active.discard(tile)

    def _one_chunk(self, tile: Tile, until: int | None) -> None:
        pace = tile.group, tile.width
        count, done, began = self._chunk.get(pace, 1), tile.lanes_done(), time.perf_counter()
        ended = tile.advance(count, until)
        seconds = time.perf_counter() - began
        fitting = int(tile.made * CHUNK_SECONDS / seconds)
        # A chunk that ended early measures mostly fixed costs, which is no reason to shorten.
        self._chunk[pace] = max(1, fitting, count * (seconds < CHUNK_SECONDS))
        if ended is not None:
            self._collector.add(tile.group, ended)
        with self._lock:
            self._bar.update(min(tile.lanes_done() - done, self._bar.total - self._bar.n))

    def _on_signal(self, number: int, _: Any) -> None:
        """Stop at the end of the current chunks. A second signal has its usual effect at once."""
        self._signal = number
        self._cancelled.set()
        self._restore_handlers()
        if not self._collector.durable and not self._active:  # it is compiling
            self._signal = None
            raise KeyboardInterrupt

    def _restore_handlers(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def _pass_on(self, number: int) -> None:
        if callable(handler := signal.getsignal(number)):  # for Ctrl-C, KeyboardInterrupt
            handler(number, None)
        raise SystemExit(128 + number)
