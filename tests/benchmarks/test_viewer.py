import dataclasses
import os
import shutil
import signal
import subprocess
import sys

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from agents.loading import CONTROLLERS
from agents.specs import resolve_all
from arm_envs import PANDA, Task
from arm_envs.drawing import painter, shapes
from arm_envs.drawing.colours import REACHED, TARGET
from arm_envs.drawing.window import Window, pygame
from benchmarks.common.tasks import choose_task
from benchmarks.watch.interactive import Viewer, help_lines
from benchmarks.watch.stage import Stage, default_players

PATIENCE = 300  # s, which only a hang uses up
# The command, which says when its window has shown a frame.
WATCH = """
from arm_envs.drawing.window import Window
from benchmarks.cli import main

def show_and_tell(*arguments, show=Window.show):
    show(*arguments)
    Window.show = show
    print("shown", flush=True)

Window.show = show_and_tell
raise SystemExit(main(["watch", "--agent", "pd"]))
"""


def test_saving_needs_no_display(cli, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER"):
        monkeypatch.delenv(name, raising=False)
    assert cli("watch --agent lqr --episodes 1 --save out.gif")[0] == 0
    with Image.open("out.gif") as gif:
        assert gif.size == (480, 480) and gif.n_frames == 50
    assert cli("watch --agents pd ilqr --scenario payload --episodes 1 --save out.mp4")[0] == 0
    assert imageio_ffmpeg.count_frames_and_secs("out.mp4")[0] == 100
    if sys.platform == "linux":
        assert "--save" in cli("watch")[2]


@pytest.fixture
def screen(monkeypatch, request):
    """A real X server. Yields a function that sends it real input."""
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        assert not os.environ.get("CI"), "CI must have Xvfb and xdotool"
        pytest.skip("needs Xvfb and xdotool")
    size = getattr(request, "param", "1600x1100")
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", f"{size}x24", "-nolisten", "tcp"]
    # By default it resets whenever its last client leaves, and repeats a key that is slow to rise.
    command += ["-noreset", "-r"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as server:
        monkeypatch.setenv("DISPLAY", f":{server.stdout.readline().strip()}")
        monkeypatch.setenv("SDL_VIDEODRIVER", "x11")
        pygame.display.quit()
        try:
            yield lambda line: subprocess.check_output(
                ["xdotool", *line.split()], text=True, timeout=PATIENCE
            )
        finally:
            pygame.display.quit()
            server.terminate()


def opened(screen, stage):
    """A viewer, its window, and a function that sends input and then shows some frames."""
    viewer = Viewer(stage, None)
    window = Window(viewer._canvas.get_size())
    window.show(viewer._canvas, 50)
    handle = screen(f"search --sync --pid {os.getpid()}").strip()
    screen(f"windowfocus --sync {handle}")

    def after(line, frames=0):
        # X delivers in order, so once a spare key has come up, all the input before it is here.
        screen(line.replace("mousemove", f"mousemove --window {handle}"))
        screen("key z")
        events = []
        while (event := pygame.event.wait(PATIENCE * 1000)).type != pygame.KEYUP or (
            event.key != pygame.K_z
        ):
            assert event.type != pygame.NOEVENT, "the input never came"
            events.append(event)
        for event in events:
            pygame.event.post(event)
        for _ in range(frames + 1):
            window.show(viewer.frame(), 1000)

    return viewer, window, after


def test_mouse_and_keys_in_a_real_window(screen):
    stage = Stage([choose_task(None, None)], resolve_all(["pd", "ilqr"]), seed=0)
    viewer, window, after = opened(screen, stage)

    def envs():
        return [player.env for player in stage.players]

    def distances():
        return [np.linalg.norm(env.target - env.arm.hand(env.q)) for env in envs()]

    metres = 0.73 / (0.43 * 480)
    after("mousemove 780 140 click 1", frames=120)  # in the second panel; past the episode's end
    assert_allclose([env.target for env in envs()], np.array([[60, 100]] * 2) * metres)
    assert max(distances()) < 1e-3 and stage.players[1].snapshot().plan is not None
    after("mousemove 200 200 mousedown 1")
    after("mousemove 140 300 mouseup 1", frames=80)
    assert_allclose(envs()[1].target, np.array([-100, -60]) * metres)
    after("mousemove 400 100 mousedown 3", frames=20)
    assert distances()[0] > 0.01 and envs()[0].hand_force[0] > 1
    after("mouseup 3", frames=60)
    assert max(distances()) < 1e-3

    after("key space key r", frames=5)
    assert (stage.seed, stage.steps) == (0, 0)
    after("key period", frames=5)
    assert stage.steps == 1
    after("key n key s key space", frames=19)
    assert (stage.seed, stage.steps) == (1, 4)
    pygame.event.post(pygame.event.Event(pygame.WINDOWCLOSE))
    viewer.frame()
    assert not viewer.running
    window.close()


def assert_on_screen(screen):
    """With room to spare for a title bar."""
    handle = screen(f"search --sync --onlyvisible --pid {os.getpid()}").strip()
    box = dict(line.split("=") for line in screen(f"getwindowgeometry --shell {handle}").split())
    x, y, wide, high = (int(box[name]) for name in ("X", "Y", "WIDTH", "HEIGHT"))
    width, height = map(int, screen("getdisplaygeometry").split())
    assert x >= 0 and x + wide <= width and y >= 30 and y + high <= height


@pytest.mark.parametrize(
    ("screen", "count"), [("1400x900", 3), ("640x480", 1), ("768x1024", 12)], indirect=["screen"]
)
def test_the_window_fits_the_screen_and_a_click_lands_where_it_is_drawn(screen, count):
    players = resolve_all({str(i): "pd" for i in range(count)})
    stage = Stage([choose_task(None, None)], players, seed=0)
    viewer, window, after = opened(screen, stage)
    assert_on_screen(screen)
    row, column = divmod(count - 1, stage.columns)
    x, y = (int(stage.panel * at) for at in (column + 0.7, row + 0.35))
    after(f"key space mousemove {x} {y} click 1")
    last = painter.pixels(viewer.frame())[row * stage.panel :, column * stage.panel :]
    red = np.argwhere((last[: stage.panel, : stage.panel] == TARGET).all(axis=2))
    centre = (red.min(axis=0) + red.max(axis=0)) / 2
    assert_allclose(centre, [y % stage.panel, x % stage.panel], atol=1.5)
    window.close()


@pytest.mark.parametrize(
    ("screen", "rows"), [("1366x768", 3), ("1366x768", 20), ("640x480", 1)], indirect=["screen"]
)
def test_an_environments_window_fits_the_screen(screen, rows):
    env = gym.make_vec("Arm2Link-v0", rows, render_mode="human")
    env.reset(seed=0)
    assert_on_screen(screen)
    env.close()


def test_panels_fit_any_room_and_waste_little_of_it():
    cases = np.random.default_rng(0).integers([200, 200, 1], [2000, 2000, 17], (300, 3))
    for width, height, count in cases:
        columns, size = painter.grid(count, (width, height))
        assert columns * size <= width and -(-count // columns) * size <= height
        assert size == 480 or (width // (size + 16)) * (height // (size + 16)) < count


@pytest.mark.parametrize("size", [112, 256, 480])
def test_a_long_name_is_cut_short_of_the_distance(size):
    players = resolve_all({"": "pd", "runs/" * 30 + "ppo": "pd"})
    snapshots = [
        player.snapshot() for player in Stage([choose_task(None, None)], players, 0).players
    ]
    far = [
        dataclasses.replace(snapshot, target=np.array([0.0, -0.1]), success=True)
        for snapshot in snapshots
    ]
    bare, named = (painter.pixels(painter.panels([snapshot], 1, size)) for snapshot in far)
    name = np.flatnonzero((bare != named).any(axis=(0, 2)))
    distance = np.flatnonzero((bare[: size // 6] == REACHED).all(axis=2).any(axis=0))
    assert size / 4 < name.max() < distance.min()


def test_a_circle_is_dragged_for_all_players_in_a_real_window(screen):
    task = choose_task("Arm3LinkObstacles-v0", None)
    stage = Stage([task], resolve_all(["pd", "pd:shield"]), seed=0)
    (_, window, after), metres = opened(screen, stage), 0.73 / (0.43 * 480)
    envs, circles = (
        [player.env for player in stage.players],
        [[100, 100, 20], [125, 100, 20], [0, -100, 0]],
    )
    for env in envs:
        env.obstacles = metres * np.array(circles)
    target = envs[0].target

    after("mousemove 836 140 mousedown 1")  # in the second panel, where two circles overlap
    after("mousemove 786 110 mouseup 1")
    after("mousemove 243 340 mousedown 1")  # beside one with no radius
    after("mousemove 143 340 mouseup 1")
    circles[1:] = [75, 130, 20], [-100, -100, 0]
    for env in envs:
        assert_allclose(env.obstacles, metres * np.array(circles))
        assert_allclose(env.target, target)
    after("mousemove 140 140 mousedown 1")
    after("mousemove 340 140 mouseup 1")  # the target passes over a circle, and leaves it be
    assert_allclose(
        [envs[1].target, *envs[1].obstacles[:, :2]] / np.array(metres),
        [[100, 100], *np.array(circles)[:, :2]],
    )
    window.close()


def test_the_mouse_orbits_zooms_and_moves_the_target_in_space(screen):
    stage = Stage([choose_task("ArmPanda-v0", None)], resolve_all({"a": "pd", "b": "pd"}), seed=0)
    viewer, window, after = opened(screen, stage)
    first, envs = stage.view, [player.env for player in stage.players]
    stage.move_target(start := np.array([0.4, 0.1, 0.5]))

    def seen():
        assert (envs[0].target == envs[1].target).all()
        return stage.view.project(envs[0].target, 480)

    before = painter.pixels(viewer.frame())
    after("key space mousemove 60 100 mousedown 1")
    after("mousemove 160 130 mouseup 1 click 4 click 4")
    turned = stage.view.azimuth - first.azimuth, stage.view.elevation - first.elevation
    assert_allclose([*turned, first.distance / stage.view.distance], [-0.8, 0.24, 1.12**2])
    assert (envs[0].target == start).all() and not viewer._dragged
    assert (painter.pixels(viewer.frame()) != before).any(axis=2).mean() > 0.1

    view, was = stage.view, seen()
    x, y = round(was[0]) + 480 + 9, round(was[1])  # in the second panel, and a little beside it
    after(f"mousemove {x} {y} mousedown 1")
    after(f"mousemove {x - 30} {y + 20}")
    assert_allclose(seen() - was, [-30, 20, 0], atol=1e-9)
    after("click 4 click 4 click 4 key Down mouseup 1")
    assert_allclose(seen() - was, [-30, 20, 2 * 0.03 * PANDA.reach], atol=1e-9)
    assert stage.view == view

    after("key v")
    depth = seen()[2]
    after("mousemove 330 130 click 1 key space", frames=150)  # past the episode's end
    assert stage.view == first and stage.seed == 0
    assert_allclose(seen(), [330, 130, depth])
    assert_allclose(PANDA.hand(envs[1].q), envs[1].target, atol=1e-3)

    after("key space mousemove 430 130 mousedown 3")
    force = envs[1].hand_force
    assert force @ first.axes[0] > 0.999 * np.linalg.norm(force) > 1  # to the right
    after("mouseup 3")
    assert not envs[1].hand_force.any()
    window.close()


def test_the_nearer_sphere_is_dragged_but_a_target_behind_it_can_be_too(screen):
    task = choose_task("ArmObstacles-v0", PANDA)
    stage = Stage([task], resolve_all("zero"), seed=0)
    (_, window, after), env = opened(screen, stage), stage.players[0].env

    def at(x, y, depth):
        return stage.view.point_at(x, y, stage.view.distance + depth, 480)

    places = [at(380, 150, 0.3), at(390, 150, -0.3), at(240, 240, -9)]  # the last behind the eye
    env.obstacles, env.target = [[*each, 0.15] for each in places], at(400, 170, 0.5)
    after("key space mousemove 400 170 mousedown 1 mousemove 100 100 mouseup 1")
    after("mousemove 380 150 mousedown 1 mousemove 360 250 mouseup 1")
    places[1] = at(370, 250, -0.3)
    assert_allclose(env.obstacles, [[*each, 0.15] for each in places])
    assert_allclose(env.target, at(100, 100, 0.5))
    window.close()


@pytest.mark.parametrize("env", ["Arm3Link-v0", "ArmPose-v0", "ArmObstacles-v0", None])
def test_the_help_fits_and_offers_only_what_there_is(env):
    own = None if env else Task(draw=lambda arm, rng: {"goal": np.zeros(1)}, cost=lambda s: s.dq)
    lines = help_lines(choose_task(env, PANDA if env in ("ArmObstacles-v0", None) else None, own))
    assert max(shapes.text_width(line, 19) for line in lines) <= 448
    offered = [word in " ".join(lines) for word in ("orbit", "target", "sphere")]
    assert offered == [env != "Arm3Link-v0", env is not None, env == "ArmObstacles-v0"]


def test_a_gif_of_a_robot_keeps_its_shading(cli):
    assert cli("watch --env ArmPanda-v0 --agent pd --episodes 1 --save out.gif")[0] == 0
    stage = Stage([choose_task("ArmPanda-v0", None)], resolve_all("pd"), seed=0)
    stage.step()
    with Image.open("out.gif") as gif:
        errors = np.abs(np.asarray(gif.convert("RGB"), int) - painter.pixels(stage.picture()))
        assert gif.n_frames == 50 and (errors.max(axis=2) > 10).mean() < 0.005


def test_on_tracking_a_dragged_target_holds_still():
    stage = Stage([choose_task("Arm3LinkTrack-v0", None)], resolve_all(["pd"]), seed=0)
    stage.move_target(np.array([0.2, 0.3]))
    for _ in range(100):
        stage.step()
    snapshot = stage.players[0].snapshot()
    assert_allclose([snapshot.joints[-1], *snapshot.path], [[0.2, 0.3]] * 202, atol=1e-3)


def test_among_circles_the_blind_play_in_a_shield_and_pd_also_without():
    players = default_players(choose_task("Arm3LinkObstacles-v0", None))
    assert players == [
        "pd",
        "pd:shield",
        "lqr:shield",
        "spsa",
        "fdsa",
        "osc:shield",
        "ilqr",
        "mppi",
        "rrt",
    ]
    assert default_players(choose_task("Arm3LinkTrack-v0", None)) == list(CONTROLLERS)


@pytest.mark.parametrize(
    ("env", "steps"), [("Arm3LinkTrack-v0", 200), ("Arm3LinkObstacles-v0", 150)]
)
def test_a_whole_episode_of_any_task_is_saved(env, steps, cli):
    assert cli(f"watch --env {env} --agents mppi:shield --episodes 1 --save out.mp4")[0] == 0
    assert imageio_ffmpeg.count_frames_and_secs("out.mp4")[0] == steps


@pytest.mark.parametrize(("how", "exit_code"), [("escape", 0), ("ctrl-c", 130)])
def test_the_command_closes_cleanly(how, exit_code, screen):
    command = [sys.executable, "-c", WATCH]
    heed_ctrl_c = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c
    ) as watch:
        try:
            assert "shown\n" in watch.stdout
            handle = screen(f"search --sync --onlyvisible --pid {watch.pid}").strip()
            if how == "escape":
                screen(f"windowfocus --sync {handle}")
                screen("keydown Escape")
            else:
                watch.send_signal(signal.SIGINT)
            assert watch.wait(PATIENCE) == exit_code and "Traceback" not in watch.stderr.read()
        finally:
            watch.kill()
