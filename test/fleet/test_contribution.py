"""When a vehicle has something to tell."""

from dataclasses import replace

import numpy as np
from made_maps import map_of, site
from made_shares import share_of

from roslam_eqf_ros.fleet import groups_of
from roslam_eqf_ros.fleet.contribution import Contribution
from roslam_eqf_ros.fleet.payload import decode, encode
from roslam_eqf_ros.fleet.share import FIXED
from roslam_eqf_ros.merging import Transform

SITE = site(12)
MARKS = map_of(SITE, 1)


def tell(vehicle, marks, date, home=None):
    vehicle.follow(marks, date, has_fixes=False, origin=None)
    return vehicle.share(date, home, is_last=False)


def test_only_news_is_shared():
    def shifted(metres):
        return Transform(target=np.array([metres, 0, 0])).landmarks(MARKS)

    vehicle = Contribution("v1", 1, [])
    assert tell(vehicle, [], 1.0) is None
    assert len(tell(vehicle, MARKS[:8], 2.0).claims) == 8
    assert len(tell(vehicle, MARKS, 3.0).claims) == 12
    assert tell(vehicle, shifted(0.01), 4.0) is None
    assert tell(vehicle, shifted(0.1), 5.0).version == 5.0


def test_a_map_that_moves_onto_the_earth_has_a_new_frame_that_wins():
    vehicle, moved = Contribution("v1", 1, []), Transform(1.0, target=np.ones(3)).landmarks(MARKS)
    old = tell(vehicle, MARKS, 1.0)
    assert vehicle.has_left_frame(moved) and not vehicle.has_left_frame(MARKS)
    vehicle.forget()
    vehicle.follow(moved, 2.0, has_fixes=True, origin=(47.0, 8.0, 450.0))
    assert vehicle.home(groups_of([old])) is None
    group, = groups_of([share_of(0, map_of(SITE, 2)), vehicle.share(2.0, None, is_last=False)])
    assert group.frame.kind == FIXED and group.marks["0"].origin == (47.0, 8.0, 450.0)


def test_a_vehicle_that_still_hears_an_anchor_where_it_was_says_so():
    vehicle = Contribution("v1", 1, [])
    rival = share_of(2, map_of(SITE | {"5": SITE["5"] + [3, 0, 0]}, 2, sigma=0.1))
    home, = groups_of([tell(vehicle, MARKS, 1.0), rival])
    assert home.overruled == {"5": 2}
    assert tell(vehicle, MARKS, 3.0, home) is None
    answer = tell(vehicle, [replace(mark, used=9) for mark in MARKS], 4.0, home)
    assert groups_of([answer, rival])[0].overruled == {"5": 1}


def test_one_that_saw_an_anchor_move_outweighs_a_surer_one_whose_ranges_still_fit():
    vehicle, rival = Contribution("v1", 1, []), share_of(2, map_of(SITE, 2, sigma=0.01))
    rival.claims["5"] = rival.claims["5"]._replace(until=9.0)
    tell(vehicle, MARKS, 1.0)
    share = tell(vehicle, map_of(SITE | {"5": SITE["5"] + [3, 0, 0]}, 1), 5.0)
    assert groups_of([decode(encode(share)), rival])[0].overruled == {"5": 1}
