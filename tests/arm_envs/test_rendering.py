import sys

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from support import changed, python

from arm_envs import THREE_LINK, TWO_LINK
from arm_envs.drawing import painter
from arm_envs.drawing.colours import TARGET
from arm_envs.drawing.planar import FlatView
from arm_envs.drawing.window import pygame

HEADLESS = {"DISPLAY": None, "WAYLAND_DISPLAY": None, "SDL_VIDEODRIVER": None}


@pytest.fixture(params=["as installed", "without what pygame-ce adds"])
def either_pygame(request, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    if request.param != "as installed":
        monkeypatch.delattr(pygame, "Window", raising=False)
        monkeypatch.delattr(pygame.draw, "aacircle", raising=False)


def shown(env):
    window = env.unwrapped._camera._window
    renderer = window._renderer
    return painter.pixels(renderer.to_surface() if renderer else window._window.get_surface())


def test_the_picture_shows_the_arm_where_it_is(either_pygame):
    env = gym.make("Arm2Link-v0", render_mode="rgb_array")
    env.reset(options={"q": [np.pi / 4, 0], "target": [-0.3, 0.2]})
    frame = env.render().astype(int)
    assert frame.shape == (480, 480, 3)

    def points(mask):
        return np.array([FlatView(0.58).point_at(x, y, 1, 480) for y, x in np.argwhere(mask)])

    links = points((frame[..., 2] > 200) & (frame[..., 0] < 150) & (np.arange(480) < 400)[:, None])
    assert np.abs(links[:, 0] - links[:, 1]).max() < 0.06 and links.max() > 0.38
    target = points((frame[..., 0] > 240) & (frame[..., 1] < 130))
    assert np.allclose(target.mean(axis=0), [-0.3, 0.2], atol=0.006)


@pytest.mark.parametrize("size", [(641, 200), (84, 84), (90, 700), (1, 1)])
@pytest.mark.parametrize("env_id", ["Arm3LinkObstacles-v0", "ArmPanda-v0"])
def test_a_frame_has_any_size_and_is_scaled_to_its_shorter_side(env_id, size):
    def frames(width, height):
        options = {"render_mode": "rgb_array", "width": width, "height": height, "overlay": False}
        envs = gym.make(env_id, **options), gym.make_vec(env_id, 2, **options)
        for env in envs:
            env.reset(seed=0)
        assert np.array_equal(envs[0].render(), envs[1].render()[0])
        return envs[0].render()

    def blue(frame):
        """The arm's place and size, in shorter sides from the middle."""
        pixels = np.argwhere(frame @ [-1, 0, 1] > 90) - np.divide(frame.shape[:2], 2)
        return np.array([pixels.mean(axis=0), pixels.std(axis=0)]) / min(frame.shape[:2])

    frame = frames(*size)
    assert frame.shape == (size[1], size[0], 3) and frame.dtype == np.uint8
    if size != (1, 1):
        assert blue(frame) == pytest.approx(blue(frames(480, 480)), abs=0.03)


@pytest.mark.parametrize("env_id", ["Arm2Link-v0", "ArmPanda-v0"])
def test_the_overlay_is_text_and_bars_in_the_corners_and_nothing_else(env_id, monkeypatch):
    frames = []
    for overlay in (True, False):
        env = gym.make(env_id, render_mode="rgb_array", width=800, height=300, overlay=overlay)
        env.reset(seed=0)
        frames.append(env.render())
        monkeypatch.setattr(painter, "text", None)
    y, x = (frames[0] != frames[1]).any(axis=2).nonzero()
    is_top_right = (x > 700) & (y < 50)
    is_bottom_left = (x < 100) & (y > 230)
    assert is_top_right.any() and is_bottom_left.any() and (is_top_right | is_bottom_left).all()
    assert (frames[1][230:, :100] < 80).all()


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_frames_keywords_are_checked_and_fixed(make):
    for name in ("width", "height"):
        for value in (0, -480, 8193, 480.0, "480", None, True):
            with pytest.raises(ValueError, match=f"{name} must be a whole number from 1 to 8,192"):
                make("Arm2Link-v0", **{name: value})
    with pytest.raises(ValueError, match="overlay must be true or false"):
        make("Arm2Link-v0", overlay="no")
    env = make("Arm2Link-v0", width=np.int64(64)).unwrapped
    assert (env.width, env.height, env.overlay) == (64, 480, True)
    with pytest.raises(AttributeError, match="make another with height=64"):
        env.height = 64
    env.reset(seed=0)
    env.render_mode = "rgb_array"
    assert np.shape(env.render())[-3:] == (480, 64, 3)


def test_a_window_has_the_frames_shape_and_shrinks_to_the_screen(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setattr("arm_envs.drawing.window.largest_size", lambda: (1500, 900))
    cases = {(1, 1201, 333): (1201, 333), (3, 700, 100): (700, 300), (1, 3000, 900): (1500, 450)}
    for (rows, width, height), expected in cases.items():
        env = gym.make_vec("Arm2Link-v0", rows, render_mode="human", width=width, height=height)
        env.reset(seed=0)
        assert shown(env).shape[1::-1] == expected
        env.close()


def test_rgb_array_is_silent_with_no_display_and_survives_others_closing():
    done = python(
        """
        import gymnasium as gym
        first, second = (gym.make("arm_envs:ArmPanda-v0", render_mode="rgb_array") for _ in "ab")
        first.reset(seed=0), second.reset(seed=0)
        expected = first.render()
        first.close(), first.close()
        import pygame
        pygame.quit()
        assert (second.render() == expected).all()
        second.step(second.action_space.high)
        assert (second.render() != expected).any()
        """,
        **HEADLESS,
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_closing_one_window_leaves_another(either_pygame):
    first, second = (gym.make("Arm2Link-v0", render_mode="human") for _ in range(2))
    first.reset()
    second.reset()
    first.close()
    first.close()
    second.step(np.zeros(2))
    assert shown(second).max() > 200
    second.close()


def test_a_window_shows_the_frame_even_after_another_program_quit_pygame(either_pygame):
    envs = [gym.make("Arm2Link-v0", render_mode=mode) for mode in ("human", "rgb_array")]
    for env in envs:
        env.reset(seed=0)
    pygame.display.quit()
    pygame.quit()
    pygame.font.init()
    for env in envs:
        env.step(np.ones(2))
    assert np.array_equal(shown(envs[0]), envs[1].render())
    envs[0].close()


def test_a_window_leaves_the_programs_events_alone(either_pygame):
    env = gym.make("Arm2Link-v0", render_mode="human")
    env.reset()
    kinds = [pygame.KEYDOWN, pygame.USEREVENT, pygame.QUIT, pygame.WINDOWCLOSE]
    pygame.event.clear()
    for kind in kinds:
        pygame.event.post(pygame.event.Event(kind, key=pygame.K_a))
    env.step(np.zeros(2))
    env.step(np.zeros(2))
    assert [event.type for event in pygame.event.get() if event.type in kinds] == kinds
    env.close()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_human_with_no_display_says_what_to_do(monkeypatch):
    for name in HEADLESS:
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(RuntimeError, match=r"no display.*rgb_array"):
        gym.make("Arm2Link-v0", render_mode="human").reset()


def test_record_video(tmp_path):
    env = gym.make("Arm2Link-v0", render_mode="rgb_array", max_episode_steps=10)
    env = gym.wrappers.RecordVideo(env, tmp_path / "videos")
    env.reset(seed=0)
    for _ in range(10):
        env.step(np.ones(2))
    env.close()
    (video,) = (tmp_path / "videos").glob("*.mp4")
    assert imageio_ffmpeg.count_frames_and_secs(video)[0] in (10, 11)


def picture(q=(0, np.pi / 2), disturbances=None, **changes):
    arm = changed(TWO_LINK, **changes)
    env = gym.make("ArmReach-v0", arm=arm, render_mode="rgb_array", disturbances=disturbances)
    env.reset(seed=0, options={"q": q, "target": [-0.3, 0.2]})
    return env.render(), env.unwrapped._camera.snapshot(0)


def marked(**changes):
    """Where the picture differs from the plain arm's, in metres: near the arm, and elsewhere."""
    pixels = np.argwhere((picture(**changes)[0] != picture()[0]).any(axis=2))
    points = np.array([FlatView(0.58).point_at(x, y, 1, 480) for y, x in pixels])
    inside = np.linalg.norm(points, axis=1) < 0.55
    return points[inside], points[~inside]


def test_stops_are_an_arc_from_the_link_before_and_light_up_when_touched():
    stops = {"min_angle": [None, 0.5], "max_angle": [None, 2.0]}
    offsets = marked(**stops)[0] - [0.31, 0]
    angles = np.arctan2(offsets[:, 1], offsets[:, 0])
    assert (angles.min(), angles.max()) == pytest.approx((0.5, 2.0), abs=0.2)
    red = [(picture((1, q), **stops)[0] == TARGET).all(axis=2).sum() for q in (1, 1.9, 2, 0.5)]
    assert red[0] == red[1] < min(red[2:]) - 20


@pytest.mark.parametrize(
    ("changes", "centre"),
    [({"com_offset": [0, 0.1]}, (0.21, 0.135)), ({"com": [-0.12, 0.135]}, (-0.12, 0))],
)
def test_an_odd_centre_of_mass_is_drawn_where_it_is(changes, centre):
    assert np.median(marked(**changes)[0], axis=0) == pytest.approx(centre, abs=0.02)


@pytest.mark.parametrize(
    ("changes", "side"), [({"friction": [0, 1]}, 1), ({"max_torque": [16, 0]}, -1)]
)
def test_friction_and_a_passive_joint_are_marked_at_the_joint_and_in_a_corner(changes, side):
    at_joint, in_corner = marked(**changes)
    assert np.linalg.norm(at_joint - [0.31, 0], axis=1).max() < 0.04
    assert len(in_corner) and (side * in_corner[:, 0] > 0.4).all()


def test_the_episodes_own_flaws_are_written_out(monkeypatch):
    words = []
    monkeypatch.setattr(painter, "text", lambda _, text, *__, **___: words.append(text))
    flaws = {"latency": 0.013, "delay": 1, "motor_lag": 0.008, "payload": 0.2, "friction": 0.01}
    assert picture(disturbances=flaws)[1].friction == pytest.approx([0.16, 0.05])
    assert {"latency 33 ms", "lag 8 ms", "payload 0.20 kg", "friction"} <= set(words)


@pytest.mark.parametrize("arm", [changed(TWO_LINK, speed_limit=2.0), "panda"])
def test_too_fast_is_written_out_until_the_reset(arm, monkeypatch):
    env, words = gym.make("ArmReach-v0", arm=arm, render_mode="rgb_array").unwrapped, []
    monkeypatch.setattr(painter, "text", lambda _, text, *__, **___: words.append(text))

    def says_so(speed):
        env.dq = np.full(env.arm.n_links, speed)
        env.step(np.zeros(env.arm.n_links))
        words.clear()
        env.render()
        return "too fast" in words

    env.reset(seed=0)
    assert [says_so(speed) for speed in (0.0, 5.0, 0.0)] == [False, True, True]
    env.reset(seed=0)
    assert not says_so(0.0)


PIXEL = THREE_LINK.reach / (0.43 * 480)  # m
AWAY = [60, 60, 1]  # a circle far out of the picture


def started(env_id, **options):
    env = gym.make(env_id, render_mode="rgb_array").unwrapped
    env.reset(seed=0, options={"q": [-np.pi / 2, 0, 0], **options})
    return env


def differing(first, second):
    """The points in metres at which two environments' pictures differ."""
    rows, columns = (first.render() != second.render()).any(axis=2).nonzero()
    return np.stack([columns - 240, 240 - rows], axis=1) * PIXEL


def colour_at(frame, point):
    return frame[round(240 - point[1] / PIXEL), round(240 + point[0] / PIXEL)].astype(int)


@pytest.mark.parametrize("end", [0.5, 70])
def test_the_path_ahead_is_drawn_where_it_goes_and_not_once_passed(end, either_pygame):
    start = np.array([0.1, 0.3])
    path = [start, start + end * np.array([1, -0.5])]
    moving, still = (started("Arm3LinkTrack-v0", path=each) for each in (path, path[:1]))
    x, y = (differing(moving, still) - start).T
    assert np.abs(y + 0.5 * x).max() < 3 * PIXEL
    assert x.max() == pytest.approx(min(end, 240 * PIXEL - 0.1), abs=3 * PIXEL)
    still.target = path[1]
    for env in (moving, still):
        env.step(np.zeros(3))
    assert not len(differing(moving, still))


@pytest.mark.parametrize("circle", [(0.3, 0.2, 0.1), (-0.4, 0.4, 0), (0, 70.3, 70), (0.85, 0, 0.2)])
def test_a_circle_of_any_size_covers_what_it_should(circle, either_pygame):
    envs = [
        started("Arm3LinkObstacles-v0", target=[-0.3, -0.3], obstacles=[each, AWAY, AWAY])
        for each in (circle, AWAY)
    ]
    points, radius = differing(*envs), max(circle[2], 2 * PIXEL)
    farthest = np.linalg.norm(points - circle[:2], axis=1).max()
    assert farthest == pytest.approx(radius, abs=1.5 * PIXEL)  # its centre and radius are rounded
    x, y = np.meshgrid(np.arange(-240, 240) * PIXEL, np.arange(-239, 241) * PIXEL)
    assert len(points) >= (np.hypot(x - circle[0], y - circle[1]) < radius - 1.5 * PIXEL).sum()


def test_the_circles_that_are_hit_within_a_step_light_up_and_stay_marked():
    probe = gym.make("Arm3LinkObstacles-v0", dt=0.01, substeps=1).unwrapped
    probe.reset(options={"q": [-np.pi / 2, 0, 0], "dq": [20, 0, 0]})
    probe.step(np.zeros(3))
    halfway = THREE_LINK.joints(probe.q)
    circles = np.array([[*halfway[2], 0.03], [0.3, 0.3, 0.03], [*halfway[3], 0.03]])
    env = started("Arm3LinkObstacles-v0", dq=[20, 0, 0], target=[-0.3, 0.3], obstacles=circles)

    def redness():
        frame = env.render()
        return np.array([colour_at(frame, each) @ [1, -1, 0] for each in env.obstacles])

    info = env.step(np.zeros(3))[-1]
    assert info["cost"] == 1 and info["clearance"] > 0
    env.q, env.dq = [-np.pi / 2, 0, 0], np.zeros(3)
    lit = redness()
    for _ in range(30):
        env.step(np.zeros(3))
    marked = redness()
    assert (lit[::2] > 2 * marked[::2]).all() and (marked[::2] > 15).all()
    assert lit[1] == marked[1] < 0
    env.reset(options={"q": [-np.pi / 2, 0, 0], "target": [-0.3, 0.3], "obstacles": circles})
    assert (redness() < 0).all()


def test_only_the_row_that_touches_is_marked():
    env = gym.make_vec("Arm3LinkObstacles-v0", 2, render_mode="rgb_array")
    circles = [[[0, -0.4, 0.05], AWAY, AWAY], [[0.3, 0.3, 0.05], AWAY, AWAY]]
    env.reset(options={"q": [-np.pi / 2, 0, 0], "obstacles": circles})
    env.step(np.zeros((2, 3)))
    first, second = (env._camera.snapshot(row).since_touch for row in (0, 1))
    assert (first, second) == ([0, np.inf, np.inf], [np.inf] * 3)
