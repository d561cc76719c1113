"""Constrained problems as they are published, unscaled, with their best known values.

g01 to g24 are from Liang et al. (2006). Where they have equalities, the values here are those at
which the equalities hold exactly, and not to within that report's 1e-4.
"""

import jax.numpy as jnp
import numpy as np

import evojax_robust as er


def problem(minimum, bounds, inequalities=0):
    """Makes a `Problem` of a function that returns its value, inequalities and then equalities."""

    def made(function):
        def part(rows):
            return lambda x: jnp.hstack(function(*x)[1:])[rows]

        with np.errstate(all="ignore"):
            count = len(np.hstack(function(*np.ones(len(bounds)))[1:]))
        return er.Problem(
            lambda x: function(*x)[0],
            bounds,
            name=function.__name__.replace("_", " "),
            minimum=minimum,
            inequality=part(slice(inequalities)) if inequalities else None,
            equality=part(slice(inequalities, None)) if count > inequalities else None,
        )

    return made


@problem(6059.714335, [er.Integer(1, 99)] * 2 + [(10, 200)] * 2, 4)
def pressure_vessel(shell, head, r, length):
    shell, head = shell / 16, head / 16
    cost = 0.6224 * shell * r * length + 1.7781 * head * r**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * r
    volume = np.pi * r**2 * length + 4 / 3 * np.pi * r**3
    return cost, 0.0193 * r - shell, 0.00954 * r - head, 1_296_000 - volume, length - 240


@problem(1.724852309, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 7)
def welded_beam(h, w, t, b):
    load, span, e, g = 6000, 14, 30e6, 12e6
    r = jnp.sqrt(w**2 / 4 + (h + t) ** 2 / 4)
    inertia = 2 * 2**0.5 * h * w * (w**2 / 12 + (h + t) ** 2 / 4)
    direct, torsion = load / (2**0.5 * h * w), load * (span + w / 2) * r / inertia
    shear = jnp.sqrt(direct**2 + direct * torsion * w / r + torsion**2)
    buckling = 4.013 * e * t * b**3 / 6 / span**2 * (1 - t / (2 * span) * (e / (4 * g)) ** 0.5)
    bar = 0.04811 * t * b * (span + w)
    return (
        1.10471 * h**2 * w + bar,
        shear - 13_600,
        6 * load * span / (b * t**2) - 30_000,
        h - b,
        0.10471 * h**2 + bar - 5,
        0.125 - h,
        4 * load * span**3 / (e * t**3 * b) - 0.25,
        load - buckling,
    )


@problem(0.012665233, [(0.05, 2), (0.25, 1.3), (2, 15)], 4)
def spring(wire, coil, turns):
    shear = (4 * coil**2 - wire * coil) / (12_566 * (coil * wire**3 - wire**4))
    return (
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71_785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    )


@problem(
    2994.471066,
    [(2.6, 3.6), (0.7, 0.8), er.Integer(17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
    11,
)
def speed_reducer(b, m, z, l1, l2, d1, d2):
    weight = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934)
    weight += -1.508 * b * (d1**2 + d2**2) + 7.4777 * (d1**3 + d2**3)
    return (
        weight + 0.7854 * (l1 * d1**2 + l2 * d2**2),
        27 / (b * m**2 * z) - 1,
        397.5 / (b * m**2 * z**2) - 1,
        1.93 * l1**3 / (m * z * d1**4) - 1,
        1.93 * l2**3 / (m * z * d2**4) - 1,
        jnp.sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (110 * d1**3) - 1,
        jnp.sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (85 * d2**3) - 1,
        m * z / 40 - 1,
        5 * m / b - 1,
        b / (12 * m) - 1,
        (1.5 * d1 + 1.9) / l1 - 1,
        (1.1 * d2 + 1.9) / l2 - 1,
    )


@problem(263.8958434, [(0, 1)] * 2, 3)
def truss(a, b):
    stiffness = 2**0.5 * a**2 + 2 * a * b
    stresses = (2**0.5 * a + b) / stiffness, b / stiffness, 1 / (2**0.5 * b + a)
    return 100 * (8**0.5 * a + b), *(2 * stress - 2 for stress in stresses)


gear_train = er.Problem(
    lambda x: (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2,
    er.Integer(12, 60, shape=4),
    name="gear train",
    minimum=2.700857149e-12,
)


@problem(-15, [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)], 9)
def g01(*x):
    x = jnp.array(x)
    top, after, slack = x[:3], np.array([1, 2, 0]), x[9:12]
    return (
        5 * jnp.sum(x[:4] - x[:4] ** 2) - x[4:].sum(),
        2 * (top + top[after]) + slack + slack[after] - 10,
        slack - 8 * top,
        slack - 2 * x[3:9:2] - x[4:9:2],
    )


@problem(-0.8036191041, [(0, 10)] * 20, 2)
def g02(*x):
    x = jnp.array(x)
    bumps = jnp.sum(jnp.cos(x) ** 4) - 2 * jnp.prod(jnp.cos(x) ** 2)
    return -abs(bumps) / jnp.sqrt(np.arange(1, 21) @ x**2), 0.75 - x.prod(), x.sum() - 150


@problem(-1, [(0, 1)] * 10)
def g03(*x):
    x = jnp.array(x)
    return -1e5 * x.prod(), x @ x - 1


@problem(-30665.53867, [(78, 102), (33, 45), (27, 45), (27, 45), (27, 45)], 6)
def g04(a, b, c, d, e):
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    value = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return value, u - 92, -u, v - 110, 90 - v, w - 25, 20 - w


@problem(5126.49811, [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2, 2)
def g05(a, b, c, d):
    return (
        3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        c - d - 0.55,
        d - c - 0.55,
        1000 * (jnp.sin(-c - 0.25) + jnp.sin(-d - 0.25)) + 894.8 - a,
        1000 * (jnp.sin(c - 0.25) + jnp.sin(c - d - 0.25)) + 894.8 - b,
        1000 * (jnp.sin(d - 0.25) + jnp.sin(d - c - 0.25)) + 1294.8,
    )


@problem(-6961.813876, [(13, 100), (0, 100)], 2)
def g06(a, b):
    inner, outer = (a - 5) ** 2 + (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2
    return (a - 10) ** 3 + (b - 20) ** 3, 100 - inner, outer - 82.81


@problem(24.30620907, [(-10, 10)] * 10, 8)
def g07(a, b, c, d, e, f, g, h, i, j):
    value = 45 + a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2
    value += 4 * (d - 5) ** 2 + (e - 3) ** 2
    return (
        value + 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2,
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        (a - 8) ** 2 / 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    )


@problem(-0.09582504142, [(0, 10)] * 2, 2)
def g08(a, b):
    value = -(jnp.sin(2 * np.pi * a) ** 3) * jnp.sin(2 * np.pi * b) / (a**3 * (a + b))
    return value, a**2 - b + 1, 1 - a + (b - 4) ** 2


@problem(680.6300574, [(-10, 10)] * 7, 4)
def g09(a, b, c, d, e, f, g):
    value = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return (
        value + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    )


@problem(7049.248021, [(100, 10_000)] + [(1000, 10_000)] * 2 + [(10, 1000)] * 5, 6)
def g10(a, b, c, d, e, f, g, h):
    return (
        a + b + c,
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        833.33252 * d + 100 * a - a * f - 83333.333,
        1250 * (e - d) + b * (d - g),
        1_250_000 + c * (e - h) - 2500 * e,
    )


@problem(0.75, [(-1, 1)] * 2)
def g11(a, b):
    return a**2 + (b - 1) ** 2, b - a**2


@problem(-1, [(0, 10)] * 3, 1)
def g12(*x):
    x = jnp.array(x)
    to_nearest_ball = jnp.sum((x - jnp.clip(jnp.round(x), 1, 9)) ** 2)
    return jnp.sum((x - 5) ** 2) / 100 - 1, to_nearest_ball - 0.0625


@problem(0.0539498478, [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3)
def g13(a, b, c, d, e):
    length = a**2 + b**2 + c**2 + d**2 + e**2
    return jnp.exp(a * b * c * d * e), length - 10, b * c - 5 * d * e, a**3 + b**3 + 1


@problem(-47.76109086, [(0, 10)] * 10)
def g14(*x):
    x = jnp.array(x)
    energy = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    atoms = np.array([list(row) for row in ("1220010001", "0001211000", "0010001121")], float)
    return x @ (energy + jnp.log(x / x.sum())), atoms @ x - np.array([2, 1, 1])


@problem(961.7151721, [(0, 10)] * 3)
def g15(a, b, c):
    value = 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c
    return value, a**2 + b**2 + c**2 - 25, 8 * a + 14 * b + 7 * c - 56


@problem(-0.8660254038, [(-10, 10)] * 8 + [(0, 20)], 13)
def g18(a, b, c, d, e, f, g, h, i):
    areas = jnp.array([a * d - b * c, c * i, -e * i, e * h - f * g])
    across = jnp.array([c, 0, e, a, a - e, a - g, c - e, c - g, g])
    up = jnp.array([d, i, f, b - i, b - f, b - h, d - f, d - h, h - i])
    return -areas.sum() / 2, across**2 + up**2 - 1, -areas


@problem(
    193.7881988, [(0, 1000), (0, 40), (0, 40), (100, 300), (6.3, 6.7), (5.9, 6.4), (4.5, 6.25)], 1
)
def g21(a, b, c, d, e, f, g):
    return (
        a,
        35 * (b**0.6 + c**0.6) - a,
        (d - 300) * (c - 25 * (e - f)),
        (100 - d) * (b + 25 * g - 155.365),
        jnp.log(900 - d) - e,
        jnp.log(d + 300) - f,
        jnp.log(700 - 2 * d) - g,
    )


@problem(-400, [(0, top) for top in (300, 300, 100, 200, 100, 300, 100, 200)] + [(0.01, 0.03)], 2)
def g23(a, b, c, d, e, f, g, h, i):
    return (
        6 * a + 16 * b + 10 * (f + g) - 9 * e - 15 * h,
        i * c + 0.02 * f - 0.025 * e,
        i * d + 0.02 * g - 0.015 * h,
        a + b - c - d,
        0.03 * a + 0.01 * b - i * (c + d),
        c + f - e,
        d + g - h,
    )


@problem(-5.508013272, [(0, 3), (0, 4)], 2)
def g24(a, b):
    return -a - b, b - 2 * (a * (a - 2)) ** 2 - 2, b - 4 * ((a - 1) * (a - 3)) ** 2


@problem(1.339956361, [(0.01, 100)] * 5, 1)
def cantilever(*x):
    x = jnp.array(x)
    return 0.0624 * x.sum(), np.array([61, 37, 19, 7, 1]) @ x**-3.0 - 1


DESIGNS = pressure_vessel, welded_beam, spring, speed_reducer, truss, gear_train
FIRST_THIRTEEN = g01, g02, g03, g04, g05, g06, g07, g08, g09, g10, g11, g12, g13

#: These had no part in making the default.
UNSEEN = g14, g15, g18, g21, g23, g24, cantilever
