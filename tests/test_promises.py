"""A released name, signature or stored layout may be added to, and never changed."""

import json
from pathlib import Path

import pytest

import evojax_robust as er
from tests import public_api

PINNED = json.loads((Path(__file__).parent / "fixtures/public_api.json").read_text())


@pytest.mark.parametrize("part", ["calls", "commands", "names"])
def test_the_public_surface_is_the_pinned_one(part):
    def released(entries):  # a new strategy needs no pin until it is released
        new = set(er.strategies.__all__) - set(PINNED["layouts"])
        return {name: value for name, value in entries.items() if name not in new}

    assert released(public_api.surface()[part]) == PINNED[part]


@pytest.mark.parametrize("name", PINNED["layouts"] | public_api.FORMS)
@pytest.mark.slow
def test_a_stored_state_still_fits(name):
    assert public_api.layout(name) == PINNED["layouts"][name], "stored trials need a migration"
