"""Several maps into one."""

from dataclasses import replace

import numpy as np
import pytest
from made_maps import joint_covariance, map_of, places, shape_error, site, survey_of

from roslam_eqf_ros.merging import Transform, align, merge
from roslam_eqf_ros.merging.gaussian_map import GaussianMap

SITE = site(40)


def thirds(seed=0, scale=1.0):
    """Neighbours have four anchors in common."""
    return {name: map_of(SITE, 3 * seed + k, slice(12 * k, 12 * k + 16),
                         scale=scale if name == "c" else 1.0) for k, name in enumerate("abc")}


def ordered(maps, order):
    return {name: maps[name] for name in order}


def gap(marks, others):
    ours = places(marks)
    return np.mean([np.linalg.norm(ours[mark.anchor] - mark.position) for mark in others])


@pytest.mark.parametrize("order", ["abc", "acb", "cab"])
def test_overlapping_maps_make_one_in_the_frame_of_the_first(order):
    maps = ordered(thirds(), order)
    merged = merge(maps)
    assert (len(merged.landmarks), merged.refused, merged.moved) == (40, {}, {})
    assert shape_error(merged.landmarks, SITE) < 0.2
    for name, marks in maps.items():
        assert gap(merged.landmarks, merged.transforms[name].landmarks(marks)) < 0.1
    assert gap(merged.landmarks, maps[order[0]]) < 0.1


def test_the_merged_uncertainty_covers_the_error_along_a_chain():
    ratios, far = [], []
    for seed in range(25):
        marks = merge(thirds(seed)).landmarks
        fused = GaussianMap.of(marks)
        for pair in (["0", "39"], ["3", "36"], ["13", "14"]):
            distance, sigma = fused.distance(*fused.rows(pair))
            ratios.append((distance - np.linalg.norm(SITE[pair[0]] - SITE[pair[1]])) / sigma)
        into = align(survey_of(SITE)[:16], marks).transform
        far.append(np.sum((into.points(SITE["39"]) - marks[-1].position) ** 2)
                   / marks[-1].covariance.trace())
    assert 0.4 < np.std(ratios) < 1.2 and 0.2 < np.mean(far) < 1.5


def test_maps_are_weighed_by_their_covariance():
    fine, rough = map_of(SITE, 1, sigma=0.02, bend=0), map_of(SITE, 2, sigma=0.3, bend=0)
    merged = merge({"rough": rough, "fine": fine}).landmarks
    assert shape_error(merged, SITE) < 1.05 * shape_error(fine, SITE)
    peers = {str(seed): map_of(SITE, seed, bend=0) for seed in range(9)}
    assert shape_error(merge(peers).landmarks, SITE) < 0.5 * shape_error(peers["0"], SITE)


def test_a_few_surveyed_anchors_straighten_a_bent_map():
    bent = map_of(SITE, 1, sigma=0.01, bend=0.7)
    merged = merge({"survey": survey_of(SITE)[::7], "bent": bent}).landmarks
    assert shape_error(merged, SITE) < 0.15 * shape_error(bent, SITE)


@pytest.mark.parametrize("copies", [1, 5])
def test_a_map_with_itself_is_unchanged(copies):
    marks = map_of(SITE, 1)
    turned = Transform(1.0, target=np.ones(3)).landmarks(marks)
    merged = merge({"own": marks} | {str(k): turned for k in range(copies)}).landmarks
    assert gap(merged, marks) < 1e-6
    np.testing.assert_allclose(joint_covariance(merged), joint_covariance(marks), atol=1e-5)
    for old, new in zip(marks, merged, strict=True):
        np.testing.assert_allclose(new.covariance, old.covariance, atol=1e-5)
        assert new.offset_sigma == pytest.approx(old.offset_sigma, rel=1e-3)


def test_a_map_with_its_extension_is_no_surer_than_that():
    extended = map_of(SITE, 1)
    earlier = [replace(mark, covariance=2 * mark.covariance, joint=2**0.5 * mark.joint)
               for mark in extended[:20]]
    merged = merge({"earlier": earlier, "extended": extended}).landmarks
    old, new = GaussianMap.of(extended), GaussianMap.of(merged).only(list(SITE))
    assert all(new.distance(0, k)[1] > 0.99 * old.distance(0, k)[1] for k in range(1, 40))
    assert all(after.covariance.trace() >= before.covariance.trace() - 1e-9
               for before, after in zip(extended, merged, strict=True))


@pytest.mark.parametrize("order", ["abc", "cab", "bca"])
def test_a_map_that_is_off_in_scale_is_outvoted_wherever_it_stands(order):
    merged = merge(ordered(thirds(scale=1.04), order))
    sizes = {name: 1 / one.scale for name, one in merged.transforms.items() if one.scale != 1}
    assert sizes == {"c": pytest.approx(1.04, abs=0.01)}
    assert shape_error(merged.landmarks, SITE) < 0.3


def test_a_survey_outvotes_maps_on_the_size():
    maps = {str(seed): map_of(SITE, seed, scale=1.03) for seed in (1, 2)}
    merged = merge(maps | {"survey": survey_of(SITE)[::7]})
    assert merged.transforms["survey"].scale == 1 and shape_error(merged.landmarks, SITE) < 0.1


@pytest.mark.parametrize("order, believed", [("abc", "c"), ("acb", "b")])
def test_an_anchor_that_has_moved_is_where_the_latest_map_has_it(order, believed):
    later = SITE | {"25": SITE["25"] + [0, 2, 0]}
    maps = {"a": map_of(SITE, 1, slice(16)), "b": map_of(SITE, 2, slice(12, 32)),
            "c": map_of(later, 3, slice(24, 40))}
    merged = merge(ordered(maps, order))
    assert merged.moved == {"25": (pytest.approx(2, abs=0.4), believed)}
    truth = survey_of(later if believed == "c" else SITE)
    assert align(merged.landmarks, truth).moved == []


@pytest.mark.parametrize("moves", [2, 3])
def test_the_frame_outlasts_the_anchors_that_gave_it(moves):
    first = [survey_of(SITE)[k] for k in (0, 3, 9)]
    later = SITE | {mark.anchor: mark.position + [3, 1, 0] for mark in first[:moves]}
    merged = merge({"first": first, "old": map_of(SITE, 1), "new": map_of(later, 2)})
    assert len(merged.moved) == moves and gap(merged.landmarks, survey_of(later)) < 0.6
    assert max(mark.covariance.trace() for mark in merged.landmarks) < 1


def test_a_map_that_does_not_fit_is_left_out_and_harms_nothing():
    maps = thirds()
    mirrored = [replace(mark, position=mark.position * [-1, 1, 1]) for mark in map_of(SITE, 7)]
    elsewhere = [replace(mark, anchor="x" + mark.anchor) for mark in maps["a"]]
    merged = merge(maps | {"mirrored": mirrored, "elsewhere": elsewhere, "empty": []})
    assert {name: cause[:12] for name, cause in merged.refused.items()} == {
        "mirrored": "one is a mir", "elsewhere": "too few sett", "empty": "too few sett"}
    assert gap(merged.landmarks, merge(maps).landmarks) < 1e-9


def test_offsets_are_those_of_the_first_tag_that_knows_any():
    ours = map_of(SITE, 1, slice(24), bend=0.01)
    theirs = [replace(mark, offset=mark.offset + 0.4)
              for mark in map_of(SITE, 2, slice(12, 36), bend=0.01)]
    *heard, surveyed = merge({"survey": survey_of(SITE)[:37], "a": ours, "b": theirs}).landmarks
    assert max(abs(mark.offset) for mark in heard) < 0.1
    assert max(mark.offset_sigma for mark in heard) < 0.1
    assert (surveyed.offset, surveyed.offset_sigma, surveyed.joint) == (0, None, None)


def test_unsettled_anchors_north_and_the_origin_come_along():
    maps, origin = thirds(), (47.0, 8.0, 400.0)
    vague = replace(maps["b"][-1], anchor="far", state="unsettled", covariance=np.eye(3))
    maps["a"] = [replace(mark, origin=origin) for mark in (
        *maps["a"], replace(vague, covariance=9 * np.eye(3)), replace(vague, anchor="20"))]
    maps["b"] = [replace(mark, north=0.0) for mark in (*maps["b"], vague)]
    merged = merge(maps)
    [left] = [mark for mark in merged.landmarks if not mark.mapped]
    assert gap([left], merged.transforms["b"].landmarks([vague])) < 1e-9
    [(kept, north)] = {(mark.origin, mark.north) for mark in merged.landmarks}
    assert (kept, north) == (origin, pytest.approx(merged.transforms["b"].yaw))


def test_surveys_in_utm_merge_under_the_first_spelling_of_each_id():
    far = {f"0xA{name}": place + [5e5, 5e6, 0] for name, place in SITE.items()}
    second = [replace(mark, anchor=f"a{mark.anchor}") for mark in survey_of(SITE)]
    merged = merge({"utm": survey_of(far), "local": second}).landmarks
    assert len(merged) == 40 and gap(merged, survey_of(far)) < 1e-6
