"""Which shares make one map, and in whose frame."""

from dataclasses import replace

import numpy as np
import pytest
from made_maps import map_of, places, shape_error, site
from made_shares import share_of

from roslam_eqf_ros.fleet import groups_of, objection
from roslam_eqf_ros.fleet.share import LOADED

SITE = site(32)
THIRDS = slice(0, 16), slice(8, 24), slice(16, 32)


def thirds(scales=(1, 1, 1)):
    return [share_of(key, map_of(SITE, key, rows, scale=scale))
            for key, rows, scale in zip((1, 2, 3), THIRDS, scales, strict=True)]


def is_in_frame_of(group, share):
    return all(np.linalg.norm(group.marks[mark.anchor].position - mark.position) < 0.6
               for mark in share.marks)


def test_all_get_one_map_in_the_oldest_frame_in_whatever_order_the_shares_came():
    shares = thirds()
    (group,), (again,) = groups_of(shares), groups_of(shares[::-1])
    assert len(group.marks) == 32 and shape_error(group.marks.values(), SITE) < 0.2
    assert is_in_frame_of(group, shares[0])
    assert all((mark.position == again.marks[name].position).all()
               for name, mark in group.marks.items())


def test_a_loaded_frame_wins_and_outlasts_its_vehicle():
    first, second, third = thirds()
    third = share_of(3, third.marks, kind=LOADED)
    group, = groups_of([first, second, third])
    assert is_in_frame_of(group, third)
    later, = groups_of([first, second._replace(frame=group.frame, placement=group.placements[2])])
    assert later.frame == third.frame
    assert np.array(list(places(later.marks.values()).values())) == pytest.approx(
        np.array([group.marks[name].position for name in later.marks]), abs=0.6)


@pytest.mark.parametrize("scales, sound", [((1, 1, 1.04), ["v1", "v2"]),
                                           ((1.04, 1, 1), ["v2", "v3"])])
def test_a_map_of_another_size_is_left_out_even_if_it_is_the_oldest(scales, sound):
    common, odd = groups_of(thirds(scales))
    assert common.vehicles == sound and shape_error(common.marks.values(), SITE) < 0.2
    assert objection(common, odd).endswith("% larger")


def test_two_sites_stay_apart_and_object_only_if_they_use_the_same_ids():
    other = dict(zip(SITE, np.random.default_rng(1).permutation(list(SITE.values())), strict=True))
    renamed = {f"B{name}": place for name, place in SITE.items()}
    ours, *others = groups_of([*thirds(), share_of(4, map_of(other, 4)),
                               share_of(5, map_of(renamed, 5))])
    assert ours.vehicles == ["v1", "v2", "v3"]
    assert {one.vehicles[0]: bool(objection(ours, one)) for one in others} == {
        "v4": True, "v5": False}


@pytest.mark.parametrize("heard_until, truth", [(40.0, "moved"), (60.0, "unmoved")])
def test_an_anchor_has_moved_unless_a_surer_vehicle_has_since_heard_it_where_it_was(
        heard_until, truth):
    sites = {"unmoved": SITE, "moved": SITE | {"5": SITE["5"] + [3, 0, 0]}}
    finder = share_of(1, map_of(sites["moved"], 1, sigma=0.1))
    finder.claims["5"] = finder.claims["5"]._replace(since=50.0, until=70.0)
    other = share_of(2, map_of(SITE, 2))
    other.claims["5"] = other.claims["5"]._replace(until=heard_until)
    group, = groups_of([finder, other])
    assert shape_error([group.marks[name] for name in ("1", "5", "9")], sites[truth]) < 0.5


def test_a_map_with_no_shape_harms_no_other():
    lump = [replace(mark, position=np.zeros(3), joint=0 * mark.joint) for mark in map_of(SITE, 9)]
    common, _ = groups_of([share_of(0, lump), *thirds()])
    assert common.vehicles == ["v1", "v2", "v3"]
