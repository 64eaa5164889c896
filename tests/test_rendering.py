import sys

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from support import python

from arm_envs.drawing import painter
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
