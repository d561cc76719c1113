"""The variables and objectives of each design."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_robust.core.basics import checks
from evojax_robust.core.spaces.variables import Integer, Real
from evojax_robust.problems.designs import fitted, mechanics
from evojax_robust.problems.problem import Problem


class _Design(NamedTuple):
    formula: Callable[..., mechanics.Values]
    variables: list[Real | Integer]  # one for each parameter of the formula
    objectives: dict[str, tuple[float, float]]  # the published ideal and nadir values


_DESIGNS = {
    "RE21": _Design(
        mechanics.four_bar_truss,
        [Real(1, 3), Real(2**0.5, 3), Real(2**0.5, 3), Real(1, 3)],
        {"volume": (1237.84142, 2886.36956), "deflection": (0.00276142375, 0.04)},
    ),
    "RE22": _Design(
        mechanics.concrete_beam,
        [Integer(0, len(mechanics.STEEL_AREAS) - 1), Real(0, 20), Real(0, 40)],
        {"cost": (5.88, 361.262945), "violation": (0, 180.01547)},
    ),
    "RE23": _Design(
        mechanics.pressure_vessel,
        [Integer(1, 100), Integer(1, 100), Real(10, 200), Real(10, 240)],
        {"cost": (15.9018008, 5852.05897), "violation": (0, 1288669.78)},
    ),
    "RE24": _Design(
        mechanics.hatch_cover,
        [Real(0.5, 4), Real(0.5, 50)],
        {"mass": (60.5, 481.608089), "violation": (0, 44.2819048)},
    ),
    "RE25": _Design(
        mechanics.coil_spring,
        [Integer(1, 70), Real(0.6, 3), Integer(0, len(mechanics.WIRE_DIAMETERS) - 1)],
        {"volume": (0.0375913492, 0.403970425), "violation": (0, 2224669.22)},
    ),
    "RE31": _Design(
        mechanics.two_bar_truss,
        [Real(1e-5, 100), Real(1e-5, 100), Real(1, 3)],
        {
            "volume": (5.53731919e-5, 500.002668),
            "stress": (0.333333333, 8246211.25),
            "violation": (0, 19359919.8),
        },
    ),
    "RE32": _Design(
        mechanics.welded_beam,
        [Real(0.125, 5), Real(0.1, 10), Real(0.1, 10), Real(0.125, 5)],
        {
            "cost": (0.0102054969, 37.7831517),
            "deflection": (0.00043904, 17561.6),
            "violation": (0, 425062977),
        },
    ),
    "RE33": _Design(
        mechanics.disc_brake,
        [Real(55, 80), Real(75, 110), Real(1000, 3000), Real(11, 20)],
        {"mass": (-0.721525, 5.3067), "time": (1.13907204, 3.12833431), "violation": (0, 25)},
    ),
    "RE34": _Design(
        fitted.frontal_crash,
        [Real(1, 3)] * 5,
        {
            "mass": (1661.70782, 1695.2002),
            "acceleration": (6.1428, 10.7454),
            "intrusion": (0.0394, 0.264),
        },
    ),
    "RE35": _Design(
        mechanics.speed_reducer,
        [
            *(Real(2.6, 3.6), Real(0.7, 0.8), Integer(17, 28)),
            *(Real(7.3, 8.3), Real(7.3, 8.3), Real(2.9, 3.9), Real(5, 5.5)),
        ],
        {
            "volume": (2352.34611, 6634.56208),
            "stress": (694.233587, 1695.96388),
            "violation": (0, 397.358927),
        },
    ),
    "RE36": _Design(
        mechanics.gear_train,
        [Integer(12, 60)] * 4,
        {"error": (7.89473684e-5, 5.931), "teeth": (12, 56), "violation": (0, 0.355720675)},
    ),
    "RE37": _Design(
        fitted.rocket_injector,
        [Real(0, 1)] * 4,
        {
            "face_temperature": (0.00889341391, 0.989491201),
            "length": (0.00488, 0.956587925),
            "tip_temperature": (-0.4315, 0.987530949),
        },
    ),
    "RE41": _Design(
        fitted.side_impact,
        [
            *(Real(0.5, 1.5), Real(0.45, 1.35), Real(0.5, 1.5), Real(0.5, 1.5)),
            *(Real(0.875, 2.625), Real(0.4, 1.2), Real(0.4, 1.2)),
        ],
        {
            "mass": (15.576004, 39.2905122),
            "force": (3.58525, 4.42725),
            "velocity": (10.6106438, 13.0913813),
            "violation": (0, 9.4940193),
        },
    ),
    "RE42": _Design(
        fitted.bulk_carrier,
        [
            *(Real(150, 274.32), Real(20, 32.31), Real(13, 25), Real(10, 11.71)),
            *(Real(14, 18), Real(0.63, 0.75)),
        ],
        {
            "cost": (-2756.25904, -1010.52296),
            "mass": (3962.55784, 13827.1385),
            "negated_cargo": (1947.88086, 2611.96681),
            "violation": (0, 12.4376699),
        },
    ),
    "RE61": _Design(
        fitted.storm_drainage,
        [Real(0.01, 0.45), Real(0.01, 0.1), Real(0.01, 0.1)],
        {
            "network_cost": (63840.2774, 80896.9128),
            "storage_cost": (30, 1350),
            "treatment_cost": (285346.896, 2853468.96),
            "flood_damage": (183749.967, 7076861.67),
            "flood_loss": (7.22222222, 87748.634),
            "violation": (0, 2.50994536),
        },
    ),
}


def design(code: str) -> Problem:
    """An engineering design with several objectives, from Tanabe and Ishibuchi 2020.

    A solution is a dict of named variables. The objective "violation" is the sum of the amounts
    by which the design breaks its constraints.

    Args:
        code: "RE21" to "RE25", "RE31" to "RE37", "RE41", "RE42" or "RE61". The first digit is the
            number of objectives.
    """
    checks.choice("code", code, _DESIGNS)
    formula, variables, objectives = _DESIGNS[code]
    names = tuple(inspect.signature(formula).parameters)
    ideal, nadir = np.array(list(objectives.values())).T
    return Problem(
        functools.partial(_evaluate, code, names),
        dict(zip(names, variables, strict=True)),
        name=code,
        objectives=tuple(objectives),
        reference=nadir + 0.1 * (nadir - ideal),
    )


def _evaluate(code: str, names: tuple[str, ...], x: Any) -> Array:
    if not isinstance(x, Mapping) or set(x) != set(names) or any(map(jnp.ndim, x.values())):
        raise ValueError(
            f"{code} takes a dict with one number for each of {', '.join(names)}; got {x!r:.80}. "
            "For a population, use jax.vmap(problem)."
        )
    dtype = jnp.result_type(float, *x.values())
    return jnp.stack(_DESIGNS[code].formula(*(jnp.asarray(x[name], dtype) for name in names)))
