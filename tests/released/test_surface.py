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


def test_the_builders_nodes_keep_the_names_that_the_manual_promises():
    from fusiglm.workflows import init_first_level_wf, init_group_wf

    model = {"first_level": {"hrf_model": "auto", "censor_bursts": True}, "contrasts": {"a": "a"}}
    own = {"design", "fit", "confounds", "hrf", "contrast-a_contrast", "contrast-a_combine"}
    ends = {"inputnode", "outputnode"}
    assert own | ends <= set(init_first_level_wf(model).list_node_names())
    assert {f"sub-7_{name}" for name in own} <= set(
        init_first_level_wf(model, subject="7").list_node_names()
    )
    group = {"group_fit", "group_test-mean_contrast", "group_test-mean_threshold"}
    assert group | ends <= set(init_group_wf().list_node_names())
