"""The CEC 2015 functions in plain NumPy, formula by formula, sharing no code with the library."""

import numpy as np
from numpy import cos, exp, floor, pi, sin, sqrt


def index(z):
    return np.arange(1, len(z) + 1)


def weierstrass(z):
    def wave(t):
        return sum(0.5**j * cos(2 * pi * 3**j * t) for j in range(21))

    return wave(z + 0.5).sum() - len(z) * wave(0.5)


def valley(z):
    a, b = z + 1, np.roll(z, -1) + 1
    return 100 * (a**2 - b) ** 2 + (a - 1) ** 2


def schaffer(z):
    q = z**2 + np.roll(z, -1) ** 2
    return np.sum(0.5 + (sin(sqrt(q)) ** 2 - 0.5) / (1 + q / 1000) ** 2)


def cat(z, cusp):
    q, t, n = np.sum((z - 1) ** 2), np.sum(z - 1), len(z)
    return cusp(q, t, n) + (q / 2 + t) / n + 0.5


def katsuura(z):
    k, n = sum(abs(2**j * z - floor(2**j * z + 0.5)) / 2**j for j in range(1, 33)), len(z)
    return 10 / n**2 * (np.prod((1 + index(z) * k) ** (10 / n**1.2)) - 1)


def schwefel(z):
    u = z + 420.9687462275036
    v = 500 - abs(u) % 500
    beyond = np.sign(u) * v * sin(sqrt(v)) - (abs(u) - 500) ** 2 / (10000 * len(z))
    return np.sum(418.9828872724338 - np.where(abs(u) <= 500, u * sin(sqrt(abs(u))), beyond))


def ackley(z):
    return 20 + np.e - 20 * exp(-0.2 * sqrt(np.mean(z**2))) - exp(np.mean(cos(2 * pi * z)))


BASIC = {
    "elliptic": (1, lambda z: np.sum(10 ** (6 * (index(z) - 1) / (len(z) - 1)) * z**2)),
    "cigar": (1, lambda z: z[0] ** 2 + 1e6 * np.sum(z[1:] ** 2)),
    "ackley": (1, ackley),
    "rastrigin": (0.0512, lambda z: np.sum(z**2 + 10 - 10 * cos(2 * pi * z))),
    "griewank": (6, lambda z: 1 + np.sum(z**2) / 4000 - np.prod(cos(z / sqrt(index(z))))),
    "weierstrass": (0.005, weierstrass),
    "rosenbrock": (0.02048, lambda z: valley(z)[:-1].sum()),
    "grierosen": (0.05, lambda z: np.sum(valley(z) ** 2 / 4000 - cos(valley(z)) + 1)),
    "schaffer": (1, schaffer),
    "happycat": (0.05, lambda z: cat(z, lambda q, t, n: abs(q - n) ** 0.25)),
    "hgbat": (0.05, lambda z: cat(z, lambda q, t, n: abs(q**2 - t**2) ** 0.5)),
    "katsuura": (0.05, katsuura),
    "schwefel": (10, schwefel),
}
HYBRID = {
    "Y1": ("schwefel rastrigin elliptic", [0.3, 0.3]),
    "Y2": ("griewank weierstrass rosenbrock schaffer", [0.2, 0.2, 0.3]),
    "Y3": ("schaffer hgbat rosenbrock schwefel elliptic", [0.1, 0.2, 0.2, 0.2]),
}
SINGLE = ["elliptic", "cigar", "ackley", "rastrigin", "schwefel", "Y1", "Y2", "Y3"]
COMPOSITION = {
    9: "schwefel 20 1, rastrigin 20 1, hgbat 20 1",
    10: "Y1 10 1, Y2 30 1, Y3 50 1",
    11: "hgbat 10 10, rastrigin 10 10, schwefel 10 2.5, weierstrass 20 25, elliptic 20 1e-6",
    12: "schwefel 10 2.5, rastrigin 20 10, elliptic 20 1e-6, schaffer 30 10, happycat 30 10",
    13: "Y3 10 1, rastrigin 10 10, Y1 10 1, schwefel 20 2.5, schaffer 20 10",
    14: "happycat 10 10, grierosen 20 2.5, schwefel 30 2.5, schaffer 40 10, elliptic 50 1e-6,"
    "cigar 50 1e-6, rastrigin 50 10",
    15: "rastrigin 10 .1, weierstrass 10 .25, happycat 20 .1, schwefel 20 .025, rosenbrock 30 1e-3,"
    "hgbat 30 .1, katsuura 40 1e-5, schaffer 40 10, grierosen 50 .025, ackley 50 1e-3",
}


def component(name, moved, matrix, order):
    if name in BASIC:
        scale, g = BASIC[name]
        return g(matrix @ (scale * moved))
    names, shares = HYBRID[name]
    cuts = np.cumsum(np.ceil(np.multiply(shares, len(moved)))).astype(int)
    groups = zip(names.split(), np.split((matrix @ moved)[order], cuts), strict=True)
    return sum(BASIC[name][1](BASIC[name][0] * group) for name, group in groups)


def value(k, x, shifts, matrices, orders, biases):
    if k <= 8:
        return component(SINGLE[k - 1], x - shifts[0], matrices[0], orders[0]) + 100 * k
    weights, heights = [], []
    for c, entry in enumerate(COMPOSITION[k].split(",")):
        name, sigma, factor = entry.split()
        matrix = np.eye(len(x)) if (k, c) == (9, 0) else matrices[c]
        d = np.sum((x - shifts[c]) ** 2)
        weights.append(exp(-d / (2 * len(x) * float(sigma) ** 2)) / sqrt(d) if d else 1e99)
        heights.append(
            float(factor) * component(name, x - shifts[c], matrix, orders[c]) + biases[c]
        )
    return 100 * k + np.average(heights, weights=weights if any(weights) else None)
