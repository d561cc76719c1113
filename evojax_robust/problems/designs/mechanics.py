"""Structures and machine parts, whose objectives follow from mechanics."""

import math

import jax.numpy as jnp
from jax import Array

Values = tuple[Array, ...]

# fmt: off
#: The areas in square inches that standard reinforcing bars add up to.
STEEL_AREAS = (
    0.2, 0.31, 0.4, 0.44, 0.6, 0.62, 0.79, 0.8, 0.88, 0.93, 1, 1.2, 1.24, 1.32, 1.4, 1.55, 1.58,
    1.6, 1.76, 1.8, 1.86, 2, 2.17, 2.2, 2.37, 2.4, 2.48, 2.6, 2.64, 2.79, 2.8, 3, 3.08, 3.1, 3.16,
    3.41, 3.52, 3.6, 3.72, 3.95, 3.96, 4, 4.03, 4.2, 4.34, 4.4, 4.65, 4.74, 4.8, 4.84, 5, 5.28, 5.4,
    5.53, 5.72, 6, 6.16, 6.32, 6.6, 7.11, 7.2, 7.8, 7.9, 8, 8.4, 8.69, 9, 9.48, 10.27, 11, 11.06,
    11.85, 12, 13, 14, 15,
)
#: The standard diameters of spring wire from 0.09 to 0.5 inches.
WIRE_DIAMETERS = (
    0.092, 0.105, 0.12, 0.135, 0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263, 0.283, 0.307,
    0.331, 0.362, 0.394, 0.4375, 0.5,
)
# fmt: on
ROOT_2 = math.sqrt(2)


def violation(*excesses: Array) -> Array:
    """The sum of the amounts by which limits are exceeded. An excess of 0 / 0 counts as none."""
    return jnp.sum(jnp.fmax(jnp.stack(excesses), 0))


def _entry(table: tuple[float, ...], index: Array) -> Array:
    return jnp.take(jnp.asarray(table, index.dtype), index.astype(int), mode="clip")


def four_bar_truss(area_1: Array, area_2: Array, area_3: Array, area_4: Array) -> Values:
    volume = 200 * (2 * area_1 + ROOT_2 * area_2 + jnp.sqrt(area_3) + area_4)
    return volume, 0.02 * (1 / area_1 + ROOT_2 * (1 / area_2 - 1 / area_3) + 1 / area_4)


def concrete_beam(bars: Array, width: Array, depth: Array) -> Values:
    steel = _entry(STEEL_AREAS, bars)
    strength = steel * (depth - 7.735 * steel / width)
    return 29.4 * steel + 0.6 * width * depth, violation(180 - strength, depth / width - 4)


def pressure_vessel(shell: Array, head: Array, radius: Array, length: Array) -> Values:
    shell, head = shell / 16, head / 16
    material = radius * (0.6224 * shell * length + 1.7781 * head * radius)
    welding = shell**2 * (3.1661 * length + 19.84 * radius)
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    excess = violation(0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume)
    return material + welding, excess


def hatch_cover(flange: Array, height: Array) -> Values:
    modulus = 700_000
    bending, shear = 4500 / (flange * height), 1800 / height
    deflection, buckling = 562_000 / (modulus * flange * height**2), modulus * flange**2 / 100
    loads = bending / 700, shear / 450, deflection / 1.5, bending / buckling
    return flange + 120 * height, violation(*(load - 1 for load in loads))


def coil_spring(coils: Array, diameter: Array, wire: Array) -> Values:
    wire = _entry(WIRE_DIAMETERS, wire)
    load, preload, index = 1000, 300, diameter / wire
    wahl = (index - 0.25) / (index - 1) + 0.615 / index
    compliance = 8 * coils * index**3 / (11.5e6 * wire)
    # The suite has one more constraint, on the free length, which is an identity.
    return math.pi**2 / 4 * diameter * wire**2 * (coils + 2), violation(
        8 * wahl * load * index / (math.pi * wire**2) - 189_000,
        load * compliance + 1.05 * (coils + 2) * wire - 14,
        3 - index,
        preload * compliance - 6,
        (load - preload) * compliance - 1.25,
    )


def two_bar_truss(long_area: Array, short_area: Array, height: Array) -> Values:
    long, short = jnp.sqrt(16 + height**2), jnp.sqrt(1 + height**2)
    volume = long_area * long + short_area * short
    stress, short_stress = 20 * long / (height * long_area), 80 * short / (height * short_area)
    return volume, stress, violation(volume - 0.1, stress - 1e5, short_stress - 1e5)


def welded_beam(weld: Array, weld_length: Array, height: Array, width: Array) -> Values:
    load, span, modulus, shear_modulus = 6000.0, 14, 30e6, 12e6
    cost = 1.10471 * weld**2 * weld_length + 0.04811 * height * width * (span + weld_length)
    deflection = 4 * load * span**3 / modulus / (width * height**3)
    across, along, throat = (weld + height) / 2, weld_length / 2, ROOT_2 * weld * weld_length
    twist = load * (span + along) / (2 * throat * (along**2 / 3 + across**2))
    shear = jnp.hypot(load / throat + twist * along, twist * across)
    bending = 6 * load * span / (width * height**2)
    relief = 1 - height / (4 * span) * math.sqrt(modulus / shear_modulus)
    buckling = 4.013 * modulus / (6 * span**2) * height * width**3 * relief
    excess = violation(shear - 13_600, bending - 30_000, weld - width, load - buckling)
    return cost, deflection, excess


def disc_brake(inner: Array, outer: Array, force: Array, surfaces: Array) -> Values:
    ring = (outer - inner) * (outer + inner)
    arm = outer + inner**2 / (outer + inner)  # (R³ - r³) / (R² - r²), also where R = r
    torque = force * surfaces * arm
    excess = violation(
        20 - (outer - inner),
        force / (3.14 * ring) - 0.4,
        2.22e-3 * force * arm / ring - 1,
        900 - 0.0266 * torque,
    )
    return 4.9e-5 * ring * (surfaces - 1), 9.82e6 / torque, excess


def speed_reducer(
    face: Array,
    module: Array,
    teeth: Array,
    length_1: Array,
    length_2: Array,
    shaft_1: Array,
    shaft_2: Array,
) -> Values:
    pitch = module * teeth
    gears = 0.7854 * face * module**2 * (10 / 3 * teeth**2 + 14.933 * teeth - 43.0934)

    def volume(length: Array, shaft: Array) -> Array:
        return shaft**2 * (0.7854 * length + 7.477 * shaft - 1.508 * face)

    stress_1 = 10 * jnp.sqrt((745 * length_1 / pitch) ** 2 + 1.69e7) / shaft_1**3
    stress_2 = 10 * jnp.sqrt((745 * length_2 / pitch) ** 2 + 1.575e8) / shaft_2**3
    excess = violation(
        1 / (face * module * pitch) - 1 / 27,
        1 / (face * pitch**2) - 1 / 397.5,
        length_1**3 / (pitch * shaft_1**4) - 1 / 1.93,
        length_2**3 / (pitch * shaft_2**4) - 1 / 1.93,
        pitch - 40,
        face / module - 12,
        5 - face / module,
        1.5 * shaft_1 + 1.9 - length_1,
        1.1 * shaft_2 + 1.9 - length_2,
        stress_1 - 1300,
        stress_2 - 1100,
    )
    return gears + volume(length_1, shaft_1) + volume(length_2, shaft_2), stress_1, excess


def gear_train(driver_1: Array, driver_2: Array, driven_1: Array, driven_2: Array) -> Values:
    error = jnp.abs(6.931 - driven_1 * driven_2 / (driver_1 * driver_2))
    size = jnp.max(jnp.stack([driver_1, driver_2, driven_1, driven_2]))
    return error, size, violation(error / 6.931 - 0.5)
