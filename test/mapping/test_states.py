"""The back end's transitions."""

import pytest

from roslam_eqf_ros.mapping.states import Event, State, transition


@pytest.mark.parametrize("state", State)
def test_only_an_accepted_fit_leads_to_tracking(state):
    reached = {event: transition(state, event, has_map=True) for event in Event}
    assert [event for event, new in reached.items() if new is State.TRACKING] == [Event.ACCEPTED]


def test_a_map_in_doubt_stays_so_when_the_pose_is_lost_again():
    doubted = transition(State.TRACKING, Event.DISAGREED, has_map=True)
    assert transition(doubted, Event.LOST, has_map=True) is doubted is State.VERIFYING


def test_with_no_map_there_is_nothing_to_relocalise_in():
    assert transition(State.TRACKING, Event.LOST, has_map=False) is State.INITIALISING
    assert transition(State.TRACKING, Event.LOST, has_map=True) is State.RELOCALISING
