"""Count what a generation costs on a GPU, and print the tables of docs/gpu.md.

With a GPU, the programs are compiled for it and also timed. Without one they are compiled for an
H100, and nothing runs. `make bench-gpu` sets up either.

Usage: python benchmarks/gpu [--dtype float64] [--launches] [NAME ...]
"""

import argparse
import importlib.metadata
import time

import counting
import default_run
import h100
import jax
import programs


def measured(program, trials, given, is_timed=True):
    """The count of an ordinary generation and of the dearest; lanes in 80 GB; µs, if it is run."""
    compiled = programs.compiled(program) if given.here else h100.compiled(program)
    text, held = compiled.as_text(), compiled.memory_analysis()
    if given.launches:
        print(counting.listing(text), "\n")
    peak = held.argument_size_in_bytes + held.output_size_in_bytes + held.temp_size_in_bytes
    peak -= held.alias_size_in_bytes
    usual, dearest = counting.count(text), counting.count(text, rare=True)
    micros = f", {microseconds(program, compiled):.1f} µs" if given.here and is_timed else ""
    return usual, dearest, peak, int(h100.MEMORY * trials / peak), micros


def microseconds(program, compiled):
    """Of one generation of all trials: the least of several runs, each from the start."""
    seconds = []
    with jax.enable_x64(program.x64):
        make = jax.jit(program.make)
        for _ in range(5):
            arguments = jax.block_until_ready(make())
            began = time.perf_counter()
            jax.block_until_ready(compiled(*arguments))
            seconds.append(time.perf_counter() - began)
    return 1e6 * min(seconds) / programs.GENERATIONS


def cell(count, micros=""):
    marks = "ᴸ" * bool(count.inner_loops) + "ᶠ" * bool(count.factorisations)
    marks += "ᴮ" * bool(count.host_branches) + "ᵂ" * count.host_waits
    return f"{count.launches} / {count.megabytes:,.{int(count.megabytes < 100)}f}{marks}{micros}"


def memory(peak, lanes):
    return f"{peak / 1e6:,.0f}", f"{float(f'{lanes:.2g}'):,.0f}"


def default_rows(own, work, given):
    """The default's members have a program each. Their counts are weighted by a real run."""
    phases = default_run.phases(work)
    each = (programs.engine(programs.STRATEGIES["Auto"], work, member) for member in phases)
    usual, dearest, peaks, lanes, _ = zip(
        *(measured(program, work.trials, given, is_timed=False) for program in each), strict=True
    )
    micros = f", {default_run.microseconds(work):.1f} µs" if given.here else ""
    useful, computed = zip(*phases.values(), strict=True)
    for name, weights, bare, time_taken in (
        ("Auto", useful, own, ""),
        ("Auto, with waiting trials", computed, "", micros),
    ):
        typical, most = (default_run.average(counts, weights) for counts in (usual, dearest))
        yield name, "", bare, cell(typical, time_taken), cell(most), *memory(max(peaks), min(lanes))


def rows(name, work, given):
    strategy, peer = programs.STRATEGIES[name], ""
    if name in programs.EVOSAX:
        program = programs.evosax(*programs.EVOSAX[name], work)
        theirs, *_, micros = measured(program, work.trials, given)
        peer = cell(theirs, micros)
    bare, *_, micros = measured(programs.ask_and_tell(strategy, work), work.trials, given)
    own = cell(bare, micros)
    if name == "Auto":
        return default_rows(own, work, given)
    usual, dearest, peak, lanes, micros = measured(
        programs.engine(strategy, work), work.trials, given
    )
    return [(name, peer, own, cell(usual, micros), cell(dearest), *memory(peak, lanes))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("benchmarks/gpu", description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(programs.STRATEGIES))
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--trials", type=int, default=programs.Work().trials)
    parser.add_argument("--bounded", action="store_true", help="search within a box")
    parser.add_argument("--launches", action="store_true", help="list each one, with its bytes")
    parser.add_argument(
        "--here",
        action="store_true",
        default=jax.default_backend() != "cpu",
        help="compile for JAX's default device, and time it; the default on an accelerator",
    )
    given = parser.parse_args()
    if unknown := set(given.names) - set(programs.STRATEGIES):
        parser.error(f"no strategy is called {unknown.pop()!r}; see --help")
    work = programs.Work(given.trials, dtype=given.dtype, bounded=given.bounded)
    device = jax.devices()[0].device_kind if given.here else "an H100, not run"
    versions = (f"{p} {importlib.metadata.version(p)}" for p in ("evojax_robust", "jax", "evosax"))
    print(f"Launches / MB for {device}. {', '.join(versions)}, {work}\n")
    heads = "evosax", "ask and tell", "engine", "engine, every branch", "peak MB", "trials in 80 GB"
    print("| |", " | ".join(heads), "|\n|" + "---|" * (1 + len(heads)))
    for name in given.names or programs.STRATEGIES:
        for row in rows(name, work, given):
            print("|", " | ".join(row), "|", flush=True)
