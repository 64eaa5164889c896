import pickle

import numpy as np
import pytest

import arm_envs
from arm_envs import Box, Cylinder, Scene, Sphere, load_scene

SCENE = Scene(
    floor=-0.1,
    obstacles=[
        Box(size=(0.3, 0.8, 0.02), position=np.array([0.6, 0, 0.4]), orientation=(2, 0, 0, 2)),
        Cylinder(radius=0.03, height=0.14, position=(0.6, 0.1, 0.48)),
        Sphere(radius=0.1, position=[0.3, -0.4, 0.3]),
    ],
)


@pytest.mark.parametrize("scene", [SCENE, Scene()])
def test_a_scene_comes_back_whole_from_its_file_its_dict_and_a_pickle(scene, tmp_path):
    scene.save(tmp_path / "scene.toml")
    copies = load_scene(tmp_path / "scene.toml"), load_scene(scene.to_dict())
    assert {*copies, pickle.loads(pickle.dumps(scene))} == {scene}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("flor = 0", "Did you mean 'floor'"),
        ("", "neither a floor nor obstacles"),
        ("floor = true", "floor must be a finite number"),
        ("[obstacles]\nshape = 'box'", r"\[\[obstacles\]\]"),
        ("[[obstacles]]\nshape = 'cone'", "obstacle 1: Unknown shape 'cone'"),
        ("[[obstacles]]\nshape = 'box'\nposition = [0, 0, 0]", "Box missing .* 'size'"),
        ("[[obstacles]]\nshape = 'box'\nposition = [0, 0]\nsize = [1, 1, 1]", "3 values"),
        ("[[obstacles]]\nshape = 'box'\nposition = [0, 0, 0]\nsize = [1, 0, 1]", "above 0"),
        ("[[obstacles]]\nshape = 'sphere'\nposition = [0, 0, 0]\nradius = nan", "radius must"),
        ("format = 99", "upgrade"),
    ],
)
def test_a_bad_scene_file_is_refused_with_its_cause(text, cause, tmp_path):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(ValueError, match=f"bad.toml.*{cause}"):
        load_scene(tmp_path / "bad.toml")


def test_a_body_is_stored_and_checked_and_does_not_change_the_motion(tmp_path):
    arm = arm_envs.SO101.replace(body=[[-1, 0, 0, 0, 0.05], [4, 0.05, 0, 0, 0.02]])
    arm.save(tmp_path / "arm.toml")
    assert arm_envs.load_arm(tmp_path / "arm.toml") == arm != arm_envs.SO101
    assert arm.moves_like(arm_envs.SO101)
    for sphere in ([5, 0, 0, 0, 0.1], [0.5, 0, 0, 0, 0.1], [0, 0, 0, 0, 0]):
        with pytest.raises(ValueError, match="Each sphere of body"):
            arm.replace(body=[sphere])
