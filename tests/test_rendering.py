import sys

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from support import changed, python

from arm_envs import TWO_LINK
from arm_envs.drawing import painter
from arm_envs.drawing.colours import TARGET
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
        return np.array([painter.to_world((x, y), 480, 0.58) for y, x in np.argwhere(mask)])

    links = points((frame[..., 2] > 200) & (frame[..., 0] < 150) & (np.arange(480) < 400)[:, None])
    assert np.abs(links[:, 0] - links[:, 1]).max() < 0.06 and links.max() > 0.38
    target = points((frame[..., 0] > 240) & (frame[..., 1] < 130))
    assert np.allclose(target.mean(axis=0), [-0.3, 0.2], atol=0.006)


def test_rgb_array_is_silent_with_no_display_and_survives_others_closing():
    done = python(
        """
        import gymnasium as gym
        first, second = (gym.make("arm_envs:Arm3Link-v0", render_mode="rgb_array") for _ in "ab")
        first.reset(seed=0), second.reset(seed=0)
        expected = first.render()
        first.close(), first.close()
        import pygame
        pygame.quit()
        assert (second.render() == expected).all()
        second.step([1, 1, 1])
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
    return env.render(), env.unwrapped._camera.scene(0)


def marked(**changes):
    """Where the picture differs from the plain arm's, in metres: near the arm, and elsewhere."""
    pixels = np.argwhere((picture(**changes)[0] != picture()[0]).any(axis=2))
    points = np.array([painter.to_world((x, y), 480, 0.58) for y, x in pixels])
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
