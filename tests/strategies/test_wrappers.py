"""Which strategies fit inside which wrappers. The searches are traced, and never run."""

import jax
import jax.numpy as jnp
import pytest

import evojax_robust as er


def answer_of(strategy):
    """The shape of the answer of a scan, which needs a state that keeps its shapes and types."""

    def generation(state, _):
        x, state = strategy.ask(state)
        return strategy.tell(state, x.sum(axis=1)), None

    def search():
        state = strategy.init(jax.random.key(0), bounds=[(0, 3)] * 3)
        return strategy.recommend(jax.lax.scan(generation, state, length=2)[0])

    return jax.eval_shape(search).shape


@pytest.mark.parametrize(
    "inner",
    [
        er.Restart(er.CMAES()),
        er.Restart(er.LSHADE()),
        er.Restart(er.UHCMAES()),
        er.Portfolio([er.QuasiNewton(), er.RES()]),
    ],
    ids=["CMAES", "LSHADE", "UHCMAES", "Portfolio"],
)
def test_all_of_them_nest_in_the_documented_order(inner):
    assert answer_of(er.Constrained(er.Perturb(er.Resample(inner), 0.1), equality=jnp.sum)) == (3,)


@pytest.mark.parametrize("wrapper", [er.Accelerate, er.Stepwise])
@pytest.mark.parametrize("kind", [er.LSHADE, er.REP, er.RealGA, er.SimpleGA])
def test_members_can_be_replaced_in_the_de_es_and_ga_families(wrapper, kind):
    assert answer_of(wrapper(kind())) == (3,)
