"""Pictures of spatial arms. Snapshots are made by hand, so that few kernels are compiled."""

import dataclasses

import gymnasium as gym
import numpy as np
import pygame
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from scipy.spatial.transform import Rotation

from arm_envs import PANDA, SpatialArm
from arm_envs.drawing import painter
from arm_envs.drawing.colours import AXES, PLAN, TRAIL
from arm_envs.drawing.snapshot import Snapshot
from arm_envs.drawing.spatial.floor import grid_spacing, paint_floor
from arm_envs.drawing.spatial.solids import joined, paint_solids, solids
from arm_envs.drawing.spatial.view import View, first_view, ground_of
from arm_envs.task.start_poses import start_range

FRONT = View(PANDA, (0.2, 0.0, 0.5), 2.5, -np.pi / 2, 0.0)  # level, and looking along y
FIRST = first_view(PANDA)
TARGET = np.array([0.6, 0.2, 0.8])


def snapshot(arm=PANDA, q=None, **changes):
    q, still = arm.home if q is None else q, np.zeros(arm.n_links)
    joints = arm.joints(q)
    plain = Snapshot(
        arm, q, joints, 0.01, joints[-1:], still, 0, False, 0, np.zeros(3), still, 0, 0
    )
    return dataclasses.replace(plain, **changes)


def frame(view=FIRST, **changes):
    return painter.pixels(painter.panels([snapshot(**changes)], view=view)).astype(int)


def colour_at(picture, point, view=FIRST):
    x, y, _ = view.project(np.array(point), 480)
    return picture[round(y), round(x)]


def robot(**changes):
    return SpatialArm(**PANDA.to_dict() | changes)


def test_projection_is_a_pinholes():
    x, y, z = (points := np.random.default_rng(0).uniform(-1, 1, (20, 3))).T
    depth = y + 2.5
    expected = [240 + 768 * (x - 0.2) / depth, 240 - 768 * (z - 0.5) / depth, depth]
    assert_allclose(FRONT.project(points, 480).T, expected)
    depth = 3 - z  # from straight above, after a quarter turn
    expected = [240 + 768 * y / depth, 240 + 768 * (x - 0.2) / depth, depth]
    assert_allclose(FRONT.orbited(np.pi / 2, 9).project(points, 480).T, expected)


def test_picking_undoes_projection():
    random = np.random.default_rng(1)
    for point in random.uniform(-0.5, 0.5, (20, 3)):
        view = FIRST.orbited(*random.uniform(-4, 4, 2)).zoomed(random.uniform(0.1, 1.5))
        assert_allclose(view.point_at(*view.project(point, 336), 336), point)


@pytest.mark.parametrize("seed", range(3))
def test_each_pixel_shows_the_nearest_solid(seed):
    """Against small steps along each ray. The solids cut each other and leave the picture."""
    random, size, view = np.random.default_rng(seed), 61, FRONT.orbited(seed, 0.4).zoomed(2)
    starts = view.centre + random.uniform(-0.2, 0.2, (6, 3))
    ends, radii = starts + random.uniform(-0.25, 0.25, (6, 3)), random.uniform(0.04, 0.1, 6)
    ends[0] = starts[0]
    reds = 40 * np.arange(1, 7)
    world = solids(starts, ends, radii, np.outer(reds, [1, 0, 0]), glow=1)
    world["flat_ends"][3:] = True
    paint_solids(panel := pygame.Surface((size, size), depth=32), world, view)

    rays = np.array([view.point_at(x, y, 1, size) - view.eye for y, x in np.ndindex(size, size)])
    depths, first = np.arange(0.6, 1.9, 0.003), []
    for i, (start, end, radius) in enumerate(zip(starts, ends, radii, strict=True)):
        offsets, way = view.eye - start + rays[:, None] * depths[:, None], end - start
        along = offsets @ way / (way @ way + 1e-30)
        gaps = np.linalg.norm(offsets - np.clip(along, 0, 1)[..., None] * way, axis=2)
        inside = (gaps < radius) & ((i < 3) | (abs(along - 0.5) < 0.5))
        first.append(np.where(inside, depths, np.inf).min(axis=1))
    expected = (reds[np.argmin(first, axis=0)] * np.isfinite(first).any(axis=0)).reshape(size, -1)
    around = np.lib.stride_tricks.sliding_window_view(expected, (3, 3))
    is_clear = np.ptp(around, axis=(2, 3)) == 0  # of edges, which are blended
    errors = (painter.pixels(panel)[..., 0] - expected)[1:-1, 1:-1]
    assert len(set(expected[1:-1, 1:-1][is_clear])) >= 5
    assert np.count_nonzero(errors[is_clear]) <= 2  # a sliver may lie between pixels' centres
    assert 0 < np.count_nonzero(errors) < (~is_clear).sum()


def test_a_link_is_as_thick_as_its_radius_and_lit_from_above():
    middle = PANDA.joints(PANDA.home)[3:5].T @ [0.6, 0.4]  # of the forearm, which is near level
    view = dataclasses.replace(FRONT, centre=tuple(middle))
    column = frame(view)[200:280, 240]
    link = column[column[:, 2] - column[:, 0] > 40]
    assert len(link) == pytest.approx(2 * 0.055 * 768 / 2.5 / np.cos(0.21), abs=1.5)
    assert link[8].sum() > 1.3 * link[-3].sum()


@pytest.mark.parametrize("thing", ["target", "circles", "plan", "trail", "path"])
def test_a_link_hides_what_is_behind_it_and_not_what_is_before_it(thing):
    middle = PANDA.joints(PANDA.home)[3:5].T @ [0.6, 0.4]
    x, y, depth = FIRST.project(middle, 480)

    def shows(further):
        point = FIRST.point_at(round(x), round(y), depth + further, 480)
        line = point + np.outer([0, 0.1], FIRST.axes[0])
        shown = {"target": point, "circles": np.array([[*point, 0.03]])}.get(thing, line)
        return (colour_at(frame(**{thing: shown}), middle) != colour_at(frame(), middle)).any()

    assert shows(-0.15) and not shows(0.15)


def test_shadows_and_the_drop_line_end_straight_below():
    spot, floor = np.array([0.55, -0.35, 0.0]), frame()
    shaded = frame(circles=np.array([[0.55, -0.35, 0.7, 0.08]]))
    dark = np.argwhere((shaded < floor - 3)[300:].all(axis=2))[:, ::-1] + [0, 300]
    assert_allclose(dark.mean(axis=0), FIRST.project(spot, 480)[:2], atol=1.5)
    dropped = frame(target=np.array([0.55, -0.35, 0.7]))
    assert colour_at(dropped, spot) @ [1, -1, 0] > 60 > colour_at(floor, spot) @ [1, -1, 0]


def test_what_is_under_the_floor_is_dim_and_casts_no_shadow():
    pictures = [frame(circles=np.array([[0.5, 0, z, 0.06]])) for z in (0.15, -0.15)]
    above, below = colour_at(pictures[0], (0.5, 0, 0.15)), colour_at(pictures[1], (0.5, 0, -0.15))
    assert 0.4 < below.sum() / above.sum() < 0.7
    assert (colour_at(pictures[1], (0.5, 0, 0)) == colour_at(frame(), (0.5, 0, 0))).all()


def test_the_grid_has_round_squares():
    assert [grid_spacing(reach) for reach in (0.1, 0.48, 1.09, 3)] == [0.02, 0.1, 0.2, 0.5]
    above = View(PANDA, (0, 0, 0), 768 / 250, 0, np.pi / 2)  # 250 pixels to the metre
    paint_floor(panel := pygame.Surface((480, 480), depth=32), joined(), above)
    row = painter.pixels(panel)[265, 100:380, 2].astype(int)
    assert (101 + np.flatnonzero(np.diff(row) > 10)).tolist() == [140, 190, 240, 290, 340]


def test_a_pose_shows_the_targets_axes_the_hands_and_the_angle(monkeypatch):
    words, turn = [], Rotation.from_rotvec([0.3, -0.2, -0.4])
    monkeypatch.setattr(painter, "text", lambda _, text, *__, **___: words.append(text))
    picture = frame(target=TARGET, orientation=np.roll(turn.as_quat(), 1), angle=0.5)
    hand, hand_axes = PANDA.hand(PANDA.home), PANDA.hand_rotation(PANDA.home).T
    for origin, axes, pixels in [(TARGET, turn.as_matrix().T, 36), (hand, hand_axes, 22)]:
        length = pixels / FIRST.scale(FIRST.project(origin, 480)[2], 480)
        assert_allclose([colour_at(picture, origin + length * a) for a in axes], AXES, atol=12)
    assert "28.6°" in words


def test_the_push_the_payload_and_the_plan_are_where_they_act():
    hand, plan = PANDA.hand(PANDA.home), TARGET + np.outer(np.arange(3), [0, 0, 0.1])
    picture = frame(force=np.array([8.0, 0, 0]), plan=plan)
    assert tuple(colour_at(picture, hand + np.array([0.1, 0, 0]))) == TRAIL
    assert [tuple(colour_at(picture, point)) for point in plan] == [PLAN] * 3
    load = np.argwhere((frame(payload=1.0) != frame())[:290].any(axis=2))[:, ::-1]
    assert np.linalg.norm(load.mean(axis=0) - FIRST.project(hand, 480)[:2]) < 25 and len(load) > 300


def test_a_joint_at_its_stop_turns_red():
    def red(gap):
        q = np.where(np.arange(7) == 3, PANDA.max_angle - gap, PANDA.home)
        return np.argwhere(frame(q=q)[:400] @ [1, -1, 0] > 60)[:, ::-1]

    elbow = FIRST.project(PANDA.joints(PANDA.home)[3], 480)[:2]
    assert not len(red(0.01)) and np.linalg.norm(red(0).mean(axis=0) - elbow) < 12


def test_drawing_can_begin_in_the_middle_of_an_episode():
    late, early = (gym.make("ArmPanda-v0", render_mode=m).unwrapped for m in (None, "rgb_array"))
    late.reset(seed=0), early.reset(seed=0)
    late.render_mode = "rgb_array"
    assert (late.render() == early.render()).all()


def test_a_touched_sphere_glows_and_then_stays_marked():
    env = gym.make("ArmObstacles-v0", arm=PANDA, render_mode="rgb_array").unwrapped
    spheres = np.array([[0.45, 0, 0.5, 0.12], [0.6, 0.2, 0.9, 0.05], [50, 0, 0, 1]])
    env.reset(seed=0, options={"q": PANDA.home, "obstacles": spheres, "target": [0, 0, 1]})

    def redness():
        picture = env.render().astype(int)
        return [colour_at(picture, each[:3]) @ [1, -1, 0] for each in spheres[:2]]

    untouched = redness()
    env.step(np.zeros(7))
    glowing = redness()
    for _ in range(15):
        env.q, env.dq = PANDA.home * [1, 2, 1, 1, 1, 1, 1], np.zeros(7)
        env.step(np.zeros(7))
    assert glowing[0] > 1.3 * redness()[0] > 80 and max(*untouched, glowing[1]) < 0


def test_the_picture_is_the_same_however_the_world_is_turned_moved_or_scaled():
    turn = Rotation.from_euler("y", 2.0).as_matrix()
    turned = {name: getattr(PANDA, name) @ turn.T for name in ("links", "axes", "gravity", "base")}
    arms = [robot(**turned), robot(base=(4000, -9000, 0.333)), robot(gravity=0)]
    arms.append(robot(**{k: 2.5 * getattr(PANDA, k) for k in ("links", "base", "link_radius")}))
    for arm in arms:  # The grid may differ, and is too faint to count.
        assert (abs(frame(None, arm=arm) - frame()) > 45).mean() < 1e-4


def odd_arms():
    random, short = np.random.default_rng(0), {"masses": 1, "max_torque": 9, "armature": 0.1}
    links = random.normal(0, 0.1, (7, 3)) * np.array([0, 1, 1, 0, 1, 0, 0])[:, None]
    yield SpatialArm(links, random.normal(size=(7, 3)), **short, gravity=(3, 4, 5), link_radius=0)
    yield SpatialArm([(0, 0, -0.4)] * 7, [(0, 1, 0)] * 7, **short, home=0.0, base=(70, 0, -90))
    yield robot(gravity=(0, 0, 9.81))
    yield PANDA


@pytest.mark.parametrize("arm", list(odd_arms()))
def test_the_first_view_frames_the_working_region_above_the_floor(arm):
    points = arm.joints(np.random.default_rng(5).uniform(*start_range(arm), (300, 7)))
    seen = first_view(arm).project(points, 480)[..., :2].reshape(-1, 2)
    assert (abs(seen - 240) < 240).all(axis=1).mean() > 0.995 and np.ptp(seen, axis=0).max() > 240
    ground = ground_of(arm)
    assert_allclose(ground.axes[2], -arm.gravity / np.linalg.norm(arm.gravity))
    assert (ground.heights(points) > 0).mean() > 0.97
    assert_allclose([*ground.mount[0], ground.heights(ground.mount[-1])], [*arm.base, 0], atol=1e-9)
    assert colour_at(frame(None, arm=arm), arm.hand(arm.home), first_view(arm)).max() > 100


def test_the_eye_stays_above_the_floor_even_when_it_looks_below():
    view = FIRST.framing(np.array([[0.3, 0, -0.8], [-0.3, 0, -0.8]]))
    assert view.zoomed(99).orbited(0, -9).eye[2] > 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [16, 100])
def test_things_far_away_or_around_the_eye_do_no_harm(size):
    for view in (FIRST, FIRST.zoomed(99).orbited(0, -9), FIRST.zoomed(1e-9).orbited(0, 9)):
        for point in (view.eye, view.eye - view.axes[2], np.full(3, 1e6)):
            line, spheres = np.array([TARGET, point]), np.array([[*point, 70], [*point, 0]])
            odd = {"target": point, "path": line, "plan": line, "circles": spheres}
            shown = snapshot(**odd, since_touch=np.zeros(2), force=np.full(3, 1e6), payload=1e3)
            picture = painter.pixels(painter.panels([shown, shown], 2, size, view))
            assert (picture[:, :size] == picture[:, size:]).all()


def test_a_gif_has_the_colours_for_everything():
    spheres = np.array([[0.5, -0.3, z, 0.08] for z in (0.2, 0.5, 0.8)])
    line = TARGET + np.outer(np.linspace(0, 1, 30), [-0.8, 0, 0.2])
    things = {"circles": spheres, "since_touch": np.array([0, 20, np.inf]), "payload": 0.5}
    picture = frame(**things, target=TARGET, path=line, trail=line - 0.1, plan=line + 0.05)
    (palette := Image.new("P", (1, 1))).putpalette(painter.palette(PANDA))
    reduced = Image.fromarray(picture.astype(np.uint8)).quantize(palette=palette, dither=0)
    errors = np.abs(np.asarray(reduced.convert("RGB")) - picture).max(axis=2)
    assert len(painter.palette(PANDA)) <= 3 * 256 and (errors > 16).sum() < 600
