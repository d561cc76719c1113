"""When a search counts as over, and what `Restart` does then."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.core.strategy import status
from evojax_robust.strategies.stagnation import Stagnation

pytestmark = pytest.mark.usefixtures("quick_engine")

KEY = jax.random.key(0)


def test_the_population_doubles_and_a_generation_then_takes_several_asks():
    strategy, record = er.Restart(er.CMAES(6), doublings=2), ["restarts", "population_size"]
    options = {"strategy": strategy, "generations": 1500, "record": [*record, "step_size"]}
    result = er.minimize(er.problems.sphere(2), **options)
    restarts, size = (result.history[name] for name in record)
    assert restarts[-1] >= 4
    np.testing.assert_array_equal(size, 6 * 2 ** np.minimum(restarts, 2))
    assert result.evaluations == 6 * 1500
    for run, asks in enumerate([1, 2, 4, 4]):
        updates = np.flatnonzero(np.diff(result.history["step_size"][restarts == run]))
        assert set(np.diff(updates)) == {asks}


@pytest.mark.parametrize(
    ("strategy", "size"),
    [
        (er.SepCMAES(6), 24),
        (er.DXNES(6), 24),
        (er.SNES(6), 24),
        (er.PGPE(6), 6),
        (er.Surrogate(er.CMAES(6)), 6),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, er.Strategy) else value,
)
def test_which_populations_have_doubled_twice_in_the_third_run(strategy, size):
    restart = er.Restart(strategy)

    @jax.jit
    def third_run():
        own = restart.init(KEY, np.zeros(2, np.float32)).search._replace(restarts=jnp.int32(1))
        return er.protocol.records(strategy, restart._next_run(np.uint32(0), own).inner)

    assert third_run()["population_size"] == size


def generations_until_stopped(fitness_at):
    """For CMA-ES with λ = 8 in 4 dimensions, whose members all get `fitness_at(generation)`.

    The step size then drifts at random, and stays far from its own criteria.
    """
    strategy = er.CMAES(8, step_tolerance=0)
    state = strategy.init(KEY, np.zeros(4, np.float32))
    while not state.stopped and state.generation < 300:
        fitness = np.full(8, fitness_at(int(state.generation)), np.float32)
        state = strategy.tell(strategy.ask(state)[1], fitness)
    return state.generation


def test_flat_values_end_a_search_after_10_plus_30_n_over_lambda_generations():
    assert generations_until_stopped(lambda g: 7) == 25
    assert generations_until_stopped(lambda g: 7 + (g < 10)) == 10 + 1 + 25


def test_no_record_ends_a_search_after_100_plus_100_n_root_n_over_lambda_generations():
    assert generations_until_stopped(lambda g: g % 2) == 1 + 200
    assert generations_until_stopped(lambda g: -1 if g == 50 else g % 2) == 51 + 200


def flat_runs(strategy, levels):
    """Each run is told its own constant. Gives its first points, and the centre before it ends."""
    state = strategy.init(KEY, np.float32([0.5, 7]), bounds=[(-9, 9), (None, None)])
    firsts, centres = [], []
    for level in levels:
        for generation in range(10 + 30 * 2 // 6):
            x, state = strategy.ask(state)
            firsts += [np.asarray(x)] * (generation == 0)
            before, state = state, strategy.tell(state, np.full(6, level, np.float32))
        centres.append(np.asarray(strategy.recommend(before)))
    return np.array(firsts), np.array(centres), state


NOISY_RESTARTS = er.Restart(er.Resample(er.CES(2, 6, init_step=1e-3), 2))


@pytest.mark.slow
def test_a_new_run_starts_anywhere_in_the_box_and_from_x0_where_that_is_open():
    firsts, _, state = flat_runs(NOISY_RESTARTS, [1] * 30)
    starts = firsts[:, 0]
    assert not state.stopped
    assert starts[0, 0] == 0.5
    np.testing.assert_array_equal(starts[:, 1], 7)
    assert np.all(np.histogram(starts[:, 0], 3, (-9, 9))[0] >= 4)
    assert np.abs(firsts - starts[:, None]).max() < 0.01  # at the first step size again


def test_under_noise_the_answer_is_the_centre_of_the_best_run():
    firsts, centres, state = flat_runs(NOISY_RESTARTS, [3, 1, 2, 5])
    nearest = np.abs(centres[:, :1] - firsts[None, :, 0, 0]).argmin(axis=1)
    assert nearest.tolist() == [0, 1, 1, 1]
    np.testing.assert_array_equal(NOISY_RESTARTS.recommend(state), centres[-1])


def test_a_long_run_may_go_a_fifth_of_its_length_without_a_record_and_a_noisy_one_for_ever():
    def generation(progress, best):
        progress = progress.after(best, best + 1, 0.0)
        return progress, (progress.verdict(4, 8), progress.verdict(4, 8, noisy=True))

    bests = -np.minimum(np.arange(3000, dtype=np.float32), 1999)
    _, (plain, noisy) = jax.lax.scan(generation, Stagnation.start(np.float32), bests)
    assert 1 + np.argmax(plain == status.STAGNATED) == 2500
    assert np.all(noisy == status.RUNNING)
