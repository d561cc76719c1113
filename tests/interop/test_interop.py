"""Against the real evosax and EvoJAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evosax.algorithms import CMA_ES, algorithms

import evojax_robust as er

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_engine")]

KEY = jax.random.key(0)


def test_evosax_runs_beside_ours_on_equal_terms():
    strategies = {
        "ours": er.CMAES(16),
        "CMA_ES": er.interop.Evosax(CMA_ES, 16),
        "DE": er.interop.Evosax("DifferentialEvolution", 16, params={"differential_weight": 0.7}),
    }
    problem = er.problems.shifted(er.problems.sphere(4))
    options = {"trials": 5, "evaluations": 20_000, "target": 1e-8, "record": ["population"]}
    data = er.sweep(strategies, problem, **options).isel(problem=0)
    assert (data["status"] == "target").all()
    assert np.abs(data["population"]).max() <= 100
    ours, theirs, _ = data["generations"].median("trial").values
    assert theirs == pytest.approx(ours, rel=0.3)


def test_evosax_makes_the_update_that_it_would_alone():
    strategy = er.interop.Evosax(CMA_ES, 8, init_step=1.0, params={"c_mean": 0.5})
    x, state = strategy.ask(strategy.init(KEY, np.zeros(3, np.float32)))
    alone = CMA_ES(8, jnp.zeros(3))
    params = alone.default_params.replace(c_mean=0.5)
    expected, _ = alone.tell(KEY, x, x[:, 0], state.search.inner, params)
    np.testing.assert_allclose(
        er.protocol.centre(strategy, strategy.tell(state, x[:, 0])).point, expected.mean, 1e-6
    )


@pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")  # in evosax's PGPE
@pytest.mark.parametrize("algorithm", algorithms)
def test_every_evosax_algorithm_fits_a_scan(algorithm):
    options = {"num_populations": 2} if algorithm.startswith("SV_") else {}
    if algorithm == "RandomSearch":
        options = {"sampling_fn": lambda key: jax.random.normal(key, (4,))}
    strategy = er.interop.Evosax(algorithm, 16, options=options)

    def generation(state, _):
        x, state = strategy.ask(state)
        return strategy.tell(state, x.sum(axis=1)), None

    def search():
        return jax.lax.scan(generation, strategy.init(KEY, bounds=[(0, 1)] * 4), length=2)[0]

    assert jax.eval_shape(search).asked.shape == (16 * options.get("num_populations", 1), 4)


def test_evosax_errors():
    with pytest.raises(ValueError, match="Did you mean 'CMA_ES'"):
        er.interop.Evosax("CMAES")
    with pytest.raises(TypeError, match="not an instance"):
        er.interop.Evosax(CMA_ES(8, jnp.zeros(3)))
    with pytest.raises(ValueError, match="Did you mean 'std_init'"):
        er.interop.Evosax(CMA_ES, params={"stdinit": 1}).init(KEY, np.zeros(3))


def test_evojaxs_trainer_improves_a_policy(tmp_path):
    from evojax import Trainer
    from evojax.policy import MLPPolicy
    from evojax.task.cartpole import CartPoleSwingUp

    task = CartPoleSwingUp(max_steps=150)
    policy = MLPPolicy(task.obs_shape[0], [8], task.act_shape[0])
    solver = er.interop.EvoJAXSolver(er.PGPE(32), policy.num_params)
    options = {"max_iter": 60, "log_interval": 100, "test_interval": 100, "n_evaluations": 8}
    trainer = Trainer(policy, solver, task, task, log_dir=str(tmp_path), **options)
    before = trainer.sim_mgr.eval_params(solver.best_params, test=True)[0].mean()
    assert trainer.run() > before + 10


def test_the_solver_maximises_restarts_and_gathers_repeats():
    solver = er.interop.EvoJAXSolver(er.Resample(er.CMAES(), 2), 3)
    solver.best_params = np.float32([1, 1, 1])
    np.testing.assert_array_equal(solver.best_params, 1)
    for _ in range(100):
        x = solver.ask()
        assert x.shape == (solver.pop_size, 3)
        for luck in np.arange(7.0), -np.arange(7.0):
            assert solver.ask() is x
            solver.tell(luck - np.sum((np.asarray(x) - 2) ** 2, axis=1))
    np.testing.assert_allclose(solver.best_params, 2, atol=1e-3)
    saved, x = solver.save_state(), solver.ask()
    solver.load_state(saved)
    np.testing.assert_array_equal(solver.ask(), x)
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        solver.best_params = np.zeros(4)
