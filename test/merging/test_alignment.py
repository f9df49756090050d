"""Laying one map on another, and what goes with a transform."""

from dataclasses import replace

import numpy as np
import pytest
from made_maps import map_of, places, site, survey_of

from roslam_eqf_ros.geometry import earth
from roslam_eqf_ros.merging import Mismatch, Transform, align
from roslam_eqf_ros.merging.frames import by_anchors, into_frame_of
from roslam_eqf_ros.types import Landmark

SITE, ORIGIN = site(), (47.0, 8.0, 400.0)


def shifted(marks, ways):
    return [replace(mark, position=mark.position + ways.get(mark.anchor, 0)) for mark in marks]


def test_a_transform_takes_everything_along_and_can_be_undone():
    joint = np.hstack([np.diag([0.1, 0.2, 0.3, 0.04]), [[0.5], [0], [0], [0.01]]])
    mark = Landmark("A", np.array([1.0, 0, 2]), np.diag([1.0, 4, 9]), offset=0.1, offset_sigma=0.02,
                    shell=(np.array([1.0, 0, 0]), 3.0), joint=joint, north=np.radians(170))
    transform = Transform(np.pi / 2, np.zeros(3), np.array([10.0, 0, 0]), 2.0)
    [moved] = transform.landmarks([mark])
    np.testing.assert_allclose([moved.position, moved.shell[0]], [[10, 2, 4], [10, 2, 0]])
    np.testing.assert_allclose(moved.covariance, np.diag([16, 4, 36]), atol=1e-12)
    np.testing.assert_allclose(moved.joint[:, 4], [0, 1, 0, 0.02], atol=1e-12)
    assert (moved.offset, moved.offset_sigma, moved.shell[1]) == (0.2, 0.04, 6)
    assert np.degrees(moved.north) == pytest.approx(-100)
    np.testing.assert_allclose(transform.then(transform.inverse()).points(joint[:3].T), joint[:3].T,
                               atol=1e-12)


def test_a_shift_keeps_each_anchor_on_its_spot_of_the_earth_and_a_turn_claims_none():
    marks = [replace(mark, origin=ORIGIN) for mark in survey_of(SITE)]
    for old, new in zip(marks, by_anchors(marks, "9", height=2).landmarks(marks), strict=True):
        on_earth = earth.to_geodetic(new.origin, new.position)
        np.testing.assert_allclose(earth.to_local(ORIGIN, on_earth), old.position, atol=1e-3)
    assert {mark.origin for mark in by_anchors(marks, "9", "1").landmarks(marks)} == {None}


def test_a_map_that_takes_on_an_origin_takes_on_the_error_of_the_fit():
    marks = [replace(mark, north=0.0) for mark in map_of(SITE, 1)]
    known = [replace(mark, origin=ORIGIN) for mark in survey_of(SITE)[:2]]
    alignment = align(marks, known, least=2)
    tied = into_frame_of(marks, known, alignment)
    assert {mark.origin for mark in tied} == {ORIGIN}
    assert tied[0].north == pytest.approx(alignment.transform.yaw)
    added = [new.covariance.trace() - old.covariance.trace()
             for old, new in zip(marks, tied, strict=True)]
    assert added[-1] > 10 * added[0] > 0
    assert (tied[-1].joint[:3] ** 2).sum() == pytest.approx(tied[-1].covariance.trace())


def test_sound_maps_agree_and_their_deviations_are_as_chance_has_them():
    fits = [align(map_of(SITE, 2 * seed), map_of(SITE, 2 * seed + 1)) for seed in range(30)]
    assert not any(one.moved or one.transform.scale != 1 for one in fits)
    assert np.mean([one.deviations**2 for one in fits]) == pytest.approx(3, rel=0.15)


def test_a_bend_that_the_map_admits_to_is_no_move_and_hides_none():
    bent, survey = map_of(SITE, 1, bend=1.0), survey_of(SITE)
    assert align(bent, survey).moved == []
    assert align(shifted(bent, {"9": [0.8, 0, 0]}), survey).moved == ["9"]


@pytest.mark.parametrize("count, moves", [(4, 1), (24, 10), (200, 90)])
def test_anchors_that_have_moved_are_named_and_do_not_bend_the_fit(count, moves):
    anchors, random = site(count), np.random.default_rng(0)
    names = random.choice(list(anchors), moves, replace=False).tolist()
    ways = {name: np.array([2.0, 0, 0]) + random.uniform(0, 5, 3) for name in names}
    fit = align(shifted(map_of(anchors, 1), ways), survey_of(anchors))
    assert set(fit.moved) == set(names) and fit.transform.scale == 1
    assert np.linalg.norm(fit.differences[fit.agree], axis=1).mean() < 0.25


def test_ids_match_however_they_are_spelt():
    marks = map_of({f"0x{0xA0 + int(name):X}": place for name, place in SITE.items()}, 1)
    other = [replace(mark, anchor=mark.anchor[2:].lower()) for mark in marks]
    assert align(other, marks).common == list(places(marks))


def reflected(signs):
    return survey_of({name: place * signs for name, place in SITE.items()})


@pytest.mark.parametrize("marks, cause", [
    (map_of(SITE, 2, slice(2)), r"too few settled anchors in common \(0, 1\); at least 3"),
    ([replace(mark, state="unsettled") for mark in map_of(SITE, 2)], r"too few .*\(none\)"),
    (reflected([1, -1, 1]), "mirror image of the other: x or y"),
    ([reflected([1, -1, 1])[k] for k in (0, 1, 2, 3, 4)], "mirror image of the other: x or y"),
    (reflected([1, 1, -1]), "mirror image of the other: z is reversed"),
    (reflected(1000), r"1e\+03 times as large"),
    (survey_of(dict(zip(SITE, np.random.default_rng(0).permutation(list(SITE.values())),
                        strict=True))), r"only \d of the 24 common anchors agree"),
    (survey_of(dict.fromkeys(SITE, np.zeros(3))), "only . of the 24"),
])
def test_maps_that_do_not_fit_are_refused_with_the_cause(marks, cause):
    with pytest.raises(Mismatch, match=cause):
        align(marks, map_of(SITE, 1))


def test_anchors_on_one_pole_give_no_heading():
    pole = survey_of({name: np.array([0.0, 0, k]) for k, name in enumerate("XYZ")})
    with pytest.raises(Mismatch, match="too close together"):
        align(pole, pole)
    with pytest.raises(Mismatch, match="too close to give a heading"):
        by_anchors(pole, "X", "Y")
