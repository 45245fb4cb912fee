"""A program written against any release keeps working. Never remove a line of surface.txt."""

import pytest

from released import surface

RELEASED = surface.RELEASED.read_text().splitlines()


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return set(surface.facts(tmp_path_factory.mktemp("surface")))


def test_all_that_was_released_is_still_there_and_asks_for_no_more(today):
    promised = [fact for fact in RELEASED if not fact.endswith(surface.REQUIRED)]
    assert [fact for fact in promised if fact not in today] == []
    required = {fact for fact in today if fact.endswith(surface.REQUIRED)}
    assert [fact for fact in required - set(RELEASED) if fact.split(": ")[0] in RELEASED] == []
