"""Damaged and hostile bytes get a refusal, never a crash."""

import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.parsers import make_parsers
from tests.support.world import World

AWKWARD = [None, True, 0, -1, 2, 2**31, 2**53 - 1, 10**400, 0.5, -1e308, 1e308, 5e-324, float("nan"), float("inf")]
AWKWARD += ["", "\0", "\ud800", "a" * 1000, "00", "0" * 64, "0001-01-01T00:00:00+23:00", [], [[]], {}, {"": {}}]


@pytest.fixture(scope="module")
def parsers(tmp_path_factory):
    with World(tmp_path_factory.mktemp("parsers")) as world:
        yield make_parsers(world)


def places(value):
    """Every container and key in a JSON value, with two items of each list."""
    for key in list(value) if isinstance(value, dict) else range(min(2, len(value))):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def test_damaged_bytes(parsers):
    edits = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 8), st.binary(max_size=8)), min_size=1, max_size=3)

    @settings(max_examples=60)
    @given(edits, st.booleans())
    def check(edits, cut):
        for parser in parsers.values():
            content = bytearray(parser.sample)
            for where, removed, inserted in edits:
                start = int(where * len(content))
                content[start : None if cut else start + removed] = inserted
            parser.must_not_crash(bytes(content))

    for parser in parsers.values():
        parser.parse(parser.sample)
    check()


def test_each_field_with_awkward_values(parsers):
    choose = random.Random(0)
    for name, parser in parsers.items():
        # Outside a signed body, the signature check turns away every change alike.
        if not parser.sample.startswith(b"{") or "export" in name:
            continue
        fields = json.loads(parser.sample)
        for container, key in places(fields):
            sound = container[key]
            for value in choose.sample(AWKWARD, 5):
                container[key] = value
                parser.must_not_crash(json.dumps(fields).encode())
            container[key] = sound


@pytest.mark.parametrize("content", [b"[" * 100_000, b'{"a":' * 100_000, b"a = " + b"[" * 100_000, b"1" * 100_000])
def test_deep_nesting_and_huge_numbers(parsers, content):
    for parser in parsers.values():
        parser.must_not_crash(content)
