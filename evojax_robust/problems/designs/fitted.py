"""Designs whose objectives were fitted to simulations or to records."""

import jax.numpy as jnp
from jax import Array

from evojax_robust.problems.designs.mechanics import Values, violation


def frontal_crash(t1: Array, t2: Array, t3: Array, t4: Array, t5: Array) -> Values:
    """The variables are the thicknesses of five members of a car's front frame."""
    mass = 2.3573285 * t1 + 2.3220035 * t2 + 4.5688768 * t3 + 7.7213633 * t4 + 4.4559504 * t5
    acceleration = (
        t1 * (1.15 - 0.1106 * t1 - 0.3695 * t4 + 0.0861 * t5)
        + t2 * (0.3628 * t4 - 1.0427)
        + t3 * (0.9738 - 0.3437 * t3)
        + t4 * (0.8364 + 0.1764 * t4)
    )
    intrusion = (
        t1 * (0.0181 - 0.0073 * t2)
        + t2 * (0.1024 - 0.0241 * t2 + 0.024 * t3 - 0.0118 * t4)
        + t3 * (0.0421 - 0.0204 * t4 - 0.008 * t5)
        + 0.0109 * t4**2
    )
    return 1640.2823 + mass, 6.5856 + acceleration, intrusion - 0.0551


def rocket_injector(angle: Array, hydrogen: Array, oxygen: Array, tip: Array) -> Values:
    """The variables are a flow angle, two flow areas and the thickness of the post's tip."""
    a, h, o, t = angle, hydrogen, oxygen, tip
    face = (
        a * (0.477 - 0.167 * a - 0.0129 * h - 0.0634 * o - 0.0521 * t)
        + h * (-0.687 + 0.0796 * h - 0.0257 * o + 0.00156 * t)
        + o * (-0.08 + 0.0877 * o + 0.00198 * t)
        + t * (-0.065 + 0.0184 * t)
    )
    length = (
        a * (-0.322 + 0.175 * a + 0.0185 * h - 0.251 * o + 0.0134 * t)
        + h * (0.396 - 0.0701 * h + 0.179 * o + 0.0296 * t)
        + o * (0.424 + 0.015 * o + 0.0752 * t)
        + t * (0.0226 + 0.0192 * t)
    )
    post = (
        a * (-0.205 - 0.135 * a + 0.0141 * h + 0.208 * o + 0.353 * t)
        + a * (a * (0.202 * h - 0.281 * o) - h * (0.342 * h + 0.281 * o) - 0.184 * t**2)
        + h * (0.0307 + 0.0998 * h + o * (-0.0301 - 0.245 * h + 0.281 * o))
        + o * (0.108 - 0.226 * o - 0.0497 * t)
        + t * (1.019 - 0.423 * t)
    )
    return 0.692 + face, 0.153 + length, 0.37 + post


def side_impact(
    pillar: Array, brace: Array, floor: Array, cross: Array, beam: Array, belt: Array, roof: Array
) -> Values:
    """The variables are the thicknesses of seven members of a car's side."""
    body = 4.9 * pillar + 6.67 * brace + 6.98 * floor + 4.01 * cross + 2.73 * roof
    force = 4.72 - 0.5 * cross - 0.19 * brace * floor
    pillar_speed = 10.58 - brace * (0.674 * pillar + 0.67275)
    door_speed = 16.45 - 0.489 * floor * roof - 0.843 * beam * belt
    abdomen = 1.16 - 0.3717 * brace * cross - 0.0092928 * floor
    viscous = (
        0.261
        - pillar * (0.06486 + 0.0159 * brace)
        - 0.019 * brace * roof
        + 0.0144 * floor * beam
        + 0.0154464 * belt,
        0.214
        - 0.0587118 * pillar
        + brace * (0.03099 * belt - 0.018 * (roof + brace))
        + 0.030408 * floor
        + beam * (0.00817 - 0.00364 * belt),
        0.74 + brace * (0.227 * brace - 0.61) - 0.031296 * floor - 0.031872 * roof,
    )
    ribs = (
        28.98 + 3.818 * floor - 4.2 * pillar * brace + 1.27296 * belt - 2.68065 * roof,
        35.31728 + 2.95 * floor - brace * (5.057 * pillar + 3.795) - 3.4431 * roof,
        46.36 - 9.9 * brace - 4.4505 * pillar,
    )
    excess = violation(
        abdomen - 1,
        *(criterion - 0.32 for criterion in viscous),
        *(deflection - 32 for deflection in ribs),
        force - 4,
        pillar_speed - 9.9,
        door_speed - 15.7,
    )
    return 1.98 + body + 1.78 * beam + 1e-5 * belt, force, (pillar_speed + door_speed) / 2, excess


def bulk_carrier(
    length: Array, beam: Array, depth: Array, draught: Array, knots: Array, block: Array
) -> Values:
    displacement = 1.025 * length * beam * draught * block
    froude = 0.5144 * knots / jnp.sqrt(9.8065 * length)
    at_rest = 4456.51 + block * (4977.06 * block - 8105.61)
    slope = -6960.32 + block * (12817 - 10847.2 * block)
    power = displacement ** (2 / 3) * knots**3 / (at_rest + slope * froude)
    steel = 0.034 * length**1.7 * beam**0.7 * depth**0.4 * block**0.5
    outfit = length**0.8 * beam**0.6 * depth**0.3 * block**0.1
    weight = steel + outfit + 0.17 * power**0.9
    deadweight = displacement - weight
    # The suite multiplies the distance by the speed, so the fuel outweighs the cargo.
    days, daily_fuel = 5000 / 24 * knots, 0.00456 * power + 0.2
    cargo = deadweight - daily_fuel * (days + 5) - 2 * jnp.sqrt(deadweight)
    trips = 350 / (days + cargo / 4000 + 1)
    capital = 0.26 * (2000 * steel**0.85 + 3500 * outfit + 2400 * power**0.8)
    voyage = 105 * daily_fuel * days + 6.3 * deadweight**0.8
    cost = capital + 40_000 * deadweight**0.3 + voyage * trips
    metacentre = 0.53 * draught + (0.085 - 0.002 / block) * beam**2 / draught
    excess = violation(
        6 - length / beam,
        length / depth - 15,
        length / draught - 19,
        draught - 0.45 * deadweight**0.31,
        draught - 0.7 * (depth + 1),
        deadweight - 500_000,
        3000 - deadweight,
        froude - 0.32,
        0.07 * beam + 1 + 0.52 * depth - metacentre,
    )
    return cost / (cargo * trips), weight, -cargo * trips, excess


def storm_drainage(storage: Array, treatment: Array, overflow: Array) -> Values:
    capacity = storage * treatment
    return (
        61_704.67 + 106_780.37 * (treatment + overflow),
        3000 * storage,
        305_700 * 2289 / (0.06 * 2289) ** 0.65 * treatment,
        250 * 2289 * jnp.exp(2.74 - 39.75 * treatment + 9.9 * overflow),
        25 * (1.39 / capacity + 4940 * overflow - 80),
        violation(
            0.00139 / capacity + 4.94 * overflow - 0.08 - 1,
            0.000306 / capacity + 1.082 * overflow - 0.0986 - 1,
            12.307 / capacity + 49_408.24 * overflow + 4051.02 - 50_000,
            2.098 / capacity + 8046.33 * overflow - 696.71 - 16_000,
            2.138 / capacity + 7883.39 * overflow - 705.04 - 10_000,
            0.417 * capacity + 1721.26 * overflow - 136.54 - 2000,
            0.164 / capacity + 631.13 * overflow - 54.48 - 550,
        ),
    )
