"""A `Task` with only what the default's choice reads of its space."""

import types

import evojax_robust as er


def task(dim, bounded=True, discrete=False, **facts):
    space = types.SimpleNamespace(size=dim, bounded=bounded, lattice=discrete or None)
    return er.protocol.Task(space=space, **facts)
