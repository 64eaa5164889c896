"""Pictures of spatial arms. Snapshots are made by hand, so that few kernels are compiled."""

import dataclasses
import io

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

from arm_envs import PANDA, Box, Cylinder, Scene, SpatialArm, Sphere
from arm_envs.drawing import painter
from arm_envs.drawing.colours import AXES, BACKGROUND, PLAN, TRAIL
from arm_envs.drawing.snapshot import Snapshot
from arm_envs.drawing.spatial.solids import nearest_points, solids_of
from arm_envs.drawing.spatial.view import View, first_view
from arm_envs.mechanics.collision_tables import body_centres
from arm_envs.task.start_poses import start_range
from benchmarks.common import animation

FLOOR = Scene(floor=0.0)
FRONT = View(1.0, (0.2, 0.0, 0.5), 2.5, -np.pi / 2, 0.0)  # level, and looking along y
SLANT = FRONT.orbited(0.5, 0.35)
HAND = PANDA.hand(PANDA.home)
TARGET = np.array([0.6, 0.2, 0.8])
SHELF = [
    *(Box((0.3, 0.8, 0.02), (0.7, 0, z)) for z in (0.3, 0.7)),
    *(Box((0.3, 0.02, 0.7), (0.7, y, 0.35)) for y in (-0.4, 0.4)),
    Box((0.02, 0.8, 0.7), (0.85, 0, 0.35)),
]
REDNESS = [1, -1, 0]


def snapshot(arm=PANDA, q=None, **changes):
    q = arm.home if q is None else q
    still = np.zeros(arm.n_links)
    joints = arm.joints(q)
    plain = Snapshot(arm, q, joints, 0.01, joints[-1:], still, 0, False, 0, 0 * HAND, still, 0, 0)
    return dataclasses.replace(plain, **{"scene": FLOOR} | changes)


def frame(view=SLANT, size=480, **changes):
    picture = painter.panels([snapshot(**changes)], 1, size, view, overlay=False)
    return painter.pixels(picture).astype(int)


def colour_at(picture, point, view=SLANT):
    x, y, _ = view.project(np.array(point), picture.shape[1::-1])
    return picture[round(y), round(x)]


def where(mask):
    return np.argwhere(mask)[:, ::-1]


def test_projection_is_a_pinholes():
    x, y, z = (points := np.random.default_rng(0).uniform(-1, 1, (20, 3))).T
    depth = y + 2.5
    expected = [400 + 768 * (x - 0.2) / depth, 240 - 768 * (z - 0.5) / depth, depth]
    assert_allclose(FRONT.project(points, (800, 480)).T, expected)
    depth = 3 - z  # from straight above, after a quarter turn
    expected = [240 + 768 * y / depth, 240 + 768 * (x - 0.2) / depth, depth]
    assert_allclose(FRONT.orbited(np.pi / 2, 9).project(points, 480).T, expected)


def test_picking_undoes_projection():
    random = np.random.default_rng(1)
    for point in random.uniform(-0.5, 0.5, (20, 3)):
        view = SLANT.orbited(*random.uniform(-4, 4, 2)).zoomed(random.uniform(0.1, 1.5))
        assert_allclose(view.point_at(*view.project(point, (336, 200)), (336, 200)), point)


def random_obstacles(random):
    """Two of each shape, which cut each other and the arm. None is large enough to be glass."""

    def pose():
        return random.uniform([0, -0.25, 0.3], [0.5, 0.25, 0.7]), random.normal(size=4)

    for _ in range(2):
        yield Box(random.uniform(0.06, 0.22, 3), *pose())
        yield Cylinder(random.uniform(0.04, 0.07), random.uniform(0.05, 0.25), *pose())
        yield Sphere(random.uniform(0.05, 0.09), pose()[0])


def mujoco_model(obstacles, spheres=()):
    spec = mujoco.MjSpec()
    for each in [*obstacles, *(Sphere(radius, at) for *at, radius in spheres)]:
        match each:
            case Box(size):
                shape = {"type": mujoco.mjtGeom.mjGEOM_BOX, "size": np.divide(size, 2)}
            case Cylinder(radius, height):
                shape = {"type": mujoco.mjtGeom.mjGEOM_CYLINDER, "size": [radius, height / 2, 0]}
            case Sphere(radius):
                shape = {"size": [radius, 0, 0]}
        spec.worldbody.add_geom(pos=each.position, quat=each.orientation, **shape)
    data = mujoco.MjData(model := spec.compile())
    mujoco.mj_kinematics(model, data)
    return model, data


def first_met(model_and_data, view, size):
    """By MuJoCo's rays: the number of what each pixel sees first, or -1."""
    y, x = np.mgrid[: size[1], : size[0]]
    rays = np.dstack([x - size[0] / 2, y - size[1] / 2, 0 * x + 1.6 * min(size)]) @ view.axes
    met = np.zeros((*x.shape, 1), np.int32)
    for pixel in np.ndindex(x.shape):
        mujoco.mj_ray(*model_and_data, view.eye, rays[pixel], None, 1, -1, met[pixel])
    return met[..., 0]


def inner(mask):
    """Without its edges, which are blended."""
    return ndimage.binary_erosion(mask, iterations=2)


@pytest.mark.parametrize("seed", range(3))
def test_each_pixel_shows_what_mujocos_ray_meets_first(seed):
    obstacles = list(random_obstacles(np.random.default_rng(seed)))
    spheres = np.column_stack([body_centres(PANDA, PANDA.home), PANDA.body[:, 4]])
    view = FRONT.orbited(seed, 0.4).zoomed(1.7)
    size = 170, 131
    met = first_met(mujoco_model(obstacles, spheres), view, size)
    is_arm = first_met(mujoco_model([], spheres), view, size) >= 0

    def picture(*obstacles, **changes):
        return frame(view, size, scene=Scene(None, obstacles), **changes)

    whole = picture(*obstacles)
    marked = where(inner(met < 0) & (whole != BACKGROUND).any(axis=2))
    assert (np.linalg.norm(marked - view.project(HAND, size)[:2], axis=1) < 4).all()
    assert (whole[met >= 0] != BACKGROUND).any(axis=1).all()
    for i in range(6):
        one_is_red = np.where(np.arange(6) == i, 0, np.inf)
        is_red = picture(*obstacles, since_touch=one_is_red) @ REDNESS > whole @ REDNESS + 20
        assert is_red[inner(met == i)].all()
        assert is_red[inner(met != i)].sum() <= 8  # surfaces blend if less than a pixel apart
    assert sum(inner(met == i).any() for i in range(6)) >= 4

    bare = picture()
    in_front = inner(met >= 6)
    assert in_front.sum() > 200 and (abs(whole - bare)[in_front].max(axis=1) > 2).mean() < 0.02
    behind = inner(is_arm & (met < 6))
    shows_through = (whole != picture(*obstacles, touching=True)).any(axis=2)
    assert shows_through[behind].mean() > 0.95 and (whole != bare).any(axis=2)[behind].all()


def test_nearest_points_are_as_far_as_mujoco_says():
    random = np.random.default_rng(4)
    obstacles = list(random_obstacles(random))
    points = random.uniform(-1, 1, (10, 3))
    model, data = mujoco_model(obstacles, [(*point, 1e-3) for point in points])
    found = np.linalg.norm(nearest_points(solids_of(obstacles), points) - points, axis=2)
    for i, j in np.ndindex(found.shape):
        expected = mujoco.mj_geomDistance(model, data, i, 6 + j, 9, None) + 1e-3
        assert found[i, j] == pytest.approx(max(expected, 0), abs=1e-5)


def test_the_body_is_drawn_in_any_order_with_its_base_and_lit_from_above():
    body = [[1, 0, 0, 0.3, 0.05], [-1, 0.4, 0, 0, 0.1], [0, 0, 0, 0, 0.05], [1, 0, 0, 0.6, 0.03]]
    arm = PANDA.replace(body=body)
    picture = frame(FRONT, arm=arm, q=np.zeros(7), scene=Scene())
    places = arm.base + np.array(body)[:, 1:4]
    outer, base, first, tip = (colour_at(picture, at - (0.02, 0, 0), FRONT) for at in places)
    assert abs(outer - tip).max() < 25 < min(abs(outer - first).max(), abs(first - base).max())
    column = picture[:, round(FRONT.project(places[1], 480)[0])]
    ball = column[(column != BACKGROUND).any(axis=1)]
    assert len(ball) == pytest.approx(2 * 0.1 * 768 / 2.5, abs=2)
    assert ball[10].sum() > 1.3 * ball[-5].sum()


@pytest.mark.parametrize("thing", ["plan", "trail", "path"])
def test_a_mark_is_faint_behind_a_link_and_whole_before_it(thing):
    middle = body_centres(PANDA, PANDA.home)[PANDA.body[:, 0] == 2][0]
    x, y, depth = SLANT.project(middle, 480)

    def change(further):
        point = SLANT.point_at(round(x), round(y), depth + further, 480)
        line = point + np.outer([-0.1, 0, 0.1], SLANT.axes[0])
        return abs(colour_at(frame(**{thing: line}) - frame(), middle)).sum()

    assert 0.15 < change(0.25) / change(-0.25) < 0.6


def test_the_floor_is_where_the_scene_has_it_with_round_squares():
    above = View(1.0, (0, 0, -0.3), 768 / 250, 0, np.pi / 2)  # 250 pixels to the metre, down there
    speck = PANDA.replace(body=[[0, 0, 0, 0, 0.01]])
    row = frame(above, arm=speck, q=np.zeros(7), scene=Scene(-0.3))[165, 100:380, 2]
    assert (101 + np.flatnonzero(np.diff(row) > 10)).tolist() == [140, 190, 240, 290, 340]
    assert (frame(above, arm=speck, q=np.zeros(7), scene=Scene())[:200] == BACKGROUND).all()


@pytest.mark.parametrize("floor", [0.0, -0.1])
def test_shadows_and_the_drop_line_end_straight_below(floor):
    high = np.array([0.6, -0.35, 0.7])
    spot = np.array([0.6, -0.35, floor])
    view = SLANT.zoomed(0.7)
    bare = frame(view, scene=Scene(floor))
    for obstacle in (Sphere(0.08, high), Box((0.2, 0.1, 0.1), high, (1, 2, 3, 4))):
        dark = where((frame(view, scene=Scene(floor, [obstacle])) < bare - 3).all(axis=2)[300:])
        assert_allclose(np.add(dark.mean(axis=0), (0, 300)), view.project(spot, 480)[:2], atol=1.5)
    dropped = frame(view, scene=Scene(floor), target=high)
    assert colour_at(dropped, spot, view) @ REDNESS > 60 > colour_at(bare, spot, view) @ REDNESS


def test_what_is_under_the_floor_is_faint_and_casts_no_shadow():
    above, below = (frame(circles=np.array([[0.7, 0.4, z, 0.05]])) - frame() for z in (0.1, -0.1))
    share = colour_at(below, (0.7, 0.4, -0.1)).sum() / colour_at(above, (0.7, 0.4, 0.1)).sum()
    assert 0.3 < share < 0.6
    assert not colour_at(below, (0.7, 0.4, 0)).any() and colour_at(above, (0.7, 0.4, 0)).any()


def test_a_tasks_sphere_looks_like_a_scenes():
    own = frame(circles=np.array([[0.4, -0.1, 0.5, 0.1]]))
    assert (own == frame(scene=Scene(0.0, [Sphere(0.1, (0.4, -0.1, 0.5))]))).all()


def test_a_pose_shows_the_targets_axes_the_hands_and_the_angle(monkeypatch):
    words = []
    monkeypatch.setattr(painter, "text", lambda _, text, *__, **___: words.append(text))
    turn = Rotation.from_rotvec([0.3, -0.2, -0.4])
    arm = PANDA.replace(body=[[0, 0, 0, 0, 0.01]])
    shown = snapshot(arm, target=TARGET, orientation=np.roll(turn.as_quat(), 1), angle=0.5)
    picture = painter.pixels(painter.panels([shown], view=SLANT))
    frames = (TARGET, turn.as_matrix(), 44), (HAND, PANDA.hand_rotation(PANDA.home), 26)
    for origin, rotation, pixels in frames:
        tips = origin + pixels * 2.5 / 768 * rotation.T
        assert_allclose([colour_at(picture, tip) for tip in tips], AXES, atol=12)
    assert "28.6°" in words


def test_the_push_the_payload_and_the_plan_are_where_they_act():
    plan = TARGET + np.outer(np.arange(3), [0, 0, 0.1])
    picture = frame(force=np.array([8.0, 0, 0]), plan=plan)
    assert tuple(colour_at(picture, HAND + np.array([0.17, 0, 0]))) == TRAIL
    assert [tuple(colour_at(picture, point)) for point in plan] == [PLAN] * 3
    load = where((frame(payload=1.0, scene=Scene()) != frame(scene=Scene())).any(axis=2))
    assert len(load) > 600
    assert_allclose(load.mean(axis=0), SLANT.project(HAND, 480)[:2], atol=1)


def test_a_joint_at_its_stop_turns_red():
    def red(gap):
        q = np.where(np.arange(7) == 3, PANDA.max_angle - gap, PANDA.home)
        unlimited = PANDA.replace(max_angle=9)
        return where((frame(q=q) - frame(q=q, arm=unlimited)) @ REDNESS > 20)

    elbow = SLANT.project(PANDA.joints(PANDA.home)[3], 480)[:2]
    assert not len(red(0.01)) and np.linalg.norm(red(0).mean(axis=0) - elbow) < 2


def test_what_is_touched_glows_and_stays_marked_and_the_arm_is_red_meanwhile():
    """The pose is assigned, since a start must be free."""
    reaching = PANDA.home + 1.5 * np.eye(7)[0]
    scene = Scene(0.0, [Sphere(0.1, (0, -0.7, 0.9)), Box((0.1, 0.1, 0.1), PANDA.hand(reaching))])
    env = gym.make("ArmPanda-v0", scene=scene, render_mode="rgb_array").unwrapped
    env.reset(seed=0, options={"q": PANDA.home})

    def after(q, steps):
        for _ in range(steps):
            env.q = q
            env.dq = np.zeros(7)
            env.step(np.zeros(7))
        shown = env._camera.snapshot(0)
        return shown.since_touch, shown.touching

    assert after(PANDA.home, 1) == ([np.inf, np.inf], False)
    assert after(reaching, 1) == ([np.inf, 0], True)
    assert after(PANDA.home, 15) == ([np.inf, 15], False)
    assert after(PANDA.home + 2.3 * np.eye(7)[1], 1) == ([np.inf, 16], True)  # the floor
    env.reset(seed=0)
    assert env._camera.snapshot(0).since_touch == [np.inf, np.inf]

    ball = np.array([[0.6, -0.3, 0.3, 0.05]])
    untouched, glowing, marked = (
        colour_at(frame(circles=ball, since_touch=[since]), (0.6, -0.3, 0.27)) @ REDNESS
        for since in (np.inf, 0, 15)
    )
    assert glowing > 1.2 * marked > 60 and untouched < 0
    assert (frame(touching=True) @ REDNESS > 30).sum() > 2000 and (frame() @ REDNESS).max() < 10


def test_drawing_can_begin_in_the_middle_of_an_episode():
    late, early = (gym.make("ArmPanda-v0", render_mode=m).unwrapped for m in (None, "rgb_array"))
    late.reset(seed=0), early.reset(seed=0)
    late.render_mode = "rgb_array"
    assert (late.render() == early.render()).all()


def test_the_picture_is_the_same_however_the_world_is_moved_or_scaled():
    moved = PANDA.replace(base=np.add(PANDA.base, (4000, -9000, 7)))
    lengths = {name: 2.5 * getattr(PANDA, name) for name in ("links", "base")}
    scaled = PANDA.replace(**lengths, body=PANDA.body * (1, 2.5, 2.5, 2.5, 2.5))
    for arm, floor in ((moved, 7.0), (scaled, 0.0)):  # The grid may differ, and is too faint.
        assert (abs(frame(None, arm=arm, scene=Scene(floor)) - frame(None)) > 45).mean() < 1e-4


def odd_arms():
    random = np.random.default_rng(0)
    short = {"masses": 1, "max_torque": 9, "armature": 0.1}
    links = random.normal(0, 0.1, (7, 3)) * np.array([0, 1, 1, 0, 1, 0, 0])[:, None]
    yield SpatialArm(links, random.normal(size=(7, 3)), **short, gravity=(3, 4, 5), link_radius=0)
    yield SpatialArm([(0, 0, -0.4)] * 7, [(0, 1, 0)] * 7, **short, home=0.0, base=(70, 0, -90))
    yield PANDA


@pytest.mark.parametrize("arm", list(odd_arms()))
def test_the_first_view_frames_the_working_region(arm):
    view = first_view(arm, Scene())
    points = arm.joints(np.random.default_rng(5).uniform(*start_range(arm), (300, 7)))
    seen = view.project(points, 480)[..., :2].reshape(-1, 2)
    assert (abs(seen - 240) < 240).all(axis=1).mean() > 0.995 and np.ptp(seen, axis=0).max() > 240
    assert colour_at(frame(None, arm=arm, scene=Scene()), arm.hand(arm.home), view).max() > 100


def test_the_view_takes_in_what_is_near_and_is_not_thrown_by_what_is_far_or_huge():
    plain = first_view(PANDA, FLOOR)
    far = Box((1, 1, 1), (900, 0, 0)), Sphere(1e5, (0, 0, 2e5))
    assert first_view(PANDA, Scene(0.0, far)) == plain
    assert first_view(PANDA, Scene(-1e3)) == first_view(PANDA, Scene())
    table = first_view(PANDA, Scene(None, [Box((1e4, 1e4, 1), (0, 0, -0.5))]))
    assert table.distance == pytest.approx(plain.distance, rel=0.1)
    behind = np.array([-0.8, -0.6, 0.3])
    view = first_view(PANDA, Scene(0.0, [Sphere(0.05, behind)]))
    assert abs(view.project(behind, 480)[:2] - 240).max() < 240
    assert abs(plain.project(behind, 480)[:2] - 240).max() > 240


def test_the_view_looks_into_a_shelf_and_through_the_walls_of_a_room():
    inside = np.array([0.62, 0, 0.45])
    walls = [Box((0.1, 20, 20), (x, 0, 0)) for x in (-1.1, 1.1)]
    walls += [Box((20, 0.1, 20), (0, y, 0)) for y in (-1.1, 1.1)]
    for obstacles, least in ((SHELF, 0.99), (SHELF + walls, 0.6)):
        scene = Scene(0.0, [Sphere(0.03, inside), *obstacles])
        view = first_view(PANDA, scene)
        speck = {"arm": PANDA.replace(body=[[0, 0, 0, 0, 0.01]]), "since_touch": [0]}
        alone, among = (
            colour_at(frame(view, scene=each, **speck), inside, view) @ REDNESS
            for each in (Scene(0.0, scene.obstacles[:1]), scene)
        )
        assert among > least * alone > 60


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [(1, 1), (50, 17)])
def test_things_far_away_or_around_the_eye_do_no_harm(size):
    for view in (SLANT, SLANT.zoomed(99).orbited(0, -9), SLANT.zoomed(1e-9).orbited(0, 9)):
        for point in (view.eye, view.eye - view.axes[2], np.full(3, 1e6)):
            line = np.array([TARGET, point])
            odd = {"target": point, "path": line, "plan": line, "trail": line[:0], "payload": 1e3}
            odd["circles"] = np.array([[*point, 70], [*point, 0]])
            odd["scene"] = Scene(point[2], [Box((1e6, 1e-9, 1), point), Cylinder(1e-9, 1e6, point)])
            shown = snapshot(**odd, since_touch=[0, 0], force=np.full(3, 1e6))
            picture = painter.pixels(painter.panels([shown, shown], 2, size, view))
            assert (picture[:, : size[0]] == picture[:, size[0] :]).all()
            assert frame(view, size, **odd).max(axis=2).min() >= 20  # a NaN would be black


def test_a_gif_has_the_colours_for_everything():
    spheres = np.array([[0.5, -0.5, z, 0.08] for z in (0.2, 0.5, 0.8)])
    line = TARGET + np.outer(np.linspace(0, 1, 30), [-0.8, 0, 0.2])
    things = {"circles": spheres, "since_touch": [0, 20], "payload": 0.5, "target": TARGET}
    picture = frame(**things, scene=Scene(0.0, SHELF), path=line, trail=line - 0.1, plan=line + 0.1)
    gif = Image.open(io.BytesIO(animation.encoded(".gif", iter([picture.astype(np.uint8)]), 0.02)))
    assert (np.abs(np.asarray(gif.convert("RGB")) - picture).max(axis=2) > 16).sum() < 1000
