"""A body of spheres from a model's shapes, with closed forms and MuJoCo as the truth."""

import itertools
import re
import struct
from pathlib import Path

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from support.model_files import INERTIAL, joint, link, urdf, words

from arm_envs import import_arm, load_arm
from arm_envs.importing import body
from arm_envs.importing.spheres import enclose

CORNERS = np.array(list(itertools.product([-1.0, 1.0], repeat=3)))
QUADS = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
FACES = np.array([face for a, b, c, d in QUADS for face in [(a, b, c), (a, c, d)]])
CUBE = CORNERS[FACES]
HALVES = np.array([0.03, 0.01, 0.005])  # of a brick
OFFSET = np.array([0.05, 0.02, 0.01])  # of the brick in its mesh file
BRICK = CORNERS * HALVES + OFFSET
ELBOW = np.array([0.8, 0, 0])
DIRECTIONS = Rotation.random(500, 0).apply([0, 0, 1])


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(body, "user_cache_dir", lambda *_: tmp_path / "cache")


def write(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


def load(text, name="robot.xml", **options):
    write(name, text)
    return import_arm(name, spatial=True, **options)


def obj(corners):
    lines = [f"v {words(corner)}" for corner in corners]
    return "\n".join(lines + [f"f {a + 1} {b + 1} {c + 1} {d + 1}" for a, b, c, d in QUADS])


def stl(corners):
    faces = [struct.pack("<12fH", 0, 0, 0, *each.ravel(), 0) for each in corners[FACES]]
    return b"".join([b"solid".ljust(80), struct.pack("<I", 12), *faces])


def ascii_stl(corners):
    facet = "facet normal 0 0 0\nouter loop\nvertex {}\nvertex {}\nvertex {}\nendloop\nendfacet\n"
    return f"solid a\n{''.join(facet.format(*map(words, f)) for f in corners[FACES])}endsolid a\n"


def dae(corners):
    """In mm, and under a node that moves it."""
    return f"""<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">
    <asset><unit meter="0.001"/><up_axis>Y_UP</up_axis></asset>
    <library_geometries><geometry id="g"><mesh><source id="s">
      <float_array id="a" count="24">{words(1000 * corners - [70, 0, 0])}</float_array>
      <technique_common><accessor source="#a" count="8" stride="3">
        <param name="X" type="float"/><param name="Y" type="float"/><param name="Z" type="float"/>
      </accessor></technique_common></source>
      <vertices id="v"><input semantic="POSITION" source="#s"/></vertices>
      <triangles count="12"><input semantic="VERTEX" source="#v" offset="0"/>
        <p>{" ".join(map(str, FACES.ravel()))}</p></triangles>
    </mesh></geometry></library_geometries>
    <library_visual_scenes><visual_scene id="w">
      <node id="n"><translate>70 0 0</translate><instance_geometry url="#g"/></node>
    </visual_scene></library_visual_scenes>
    <scene><instance_visual_scene url="#w"/></scene></COLLADA>"""


def shape(geometry, origin="", tag="collision"):
    return f"<{tag}><origin {origin}/><geometry>{geometry}</geometry></{tag}>"


def ball(radius, xyz="0 0 0", tag="collision"):
    return shape(f'<sphere radius="{radius}"/>', f'xyz="{xyz}"', tag)


def robot(*more, **shapes):
    text = urdf(*more)
    for name, inside in shapes.items():
        text = text.replace(f'<link name="{name}">', f'<link name="{name}">{inside}')
    return text


def with_mesh(name, more=""):
    return robot(fore=shape(f'<mesh filename="{name}" {more}/>'))


def spheres_of(imported, number):
    return imported.arm.body[imported.arm.body[:, 0] == number, 1:]


def depths(points, spheres):
    return (spheres[:, 3] - cdist(points, spheres[:, :3])).max(axis=1)


def on(triangles):
    shares = np.vstack([np.eye(3), np.random.default_rng(0).dirichlet([0.3] * 3, 500)])
    return (shares @ triangles).reshape(-1, 3)


def from_box(points, halves):
    return np.linalg.norm((abs(points) - halves).clip(0), axis=-1)


def skin(spheres):
    return (spheres[:, None, :3] + spheres[:, None, 3:] * DIRECTIONS).reshape(-1, 3)


def assert_is_the_brick(spheres):
    assert depths(on(BRICK[FACES]), spheres).min() >= 0
    assert from_box(skin(spheres) - OFFSET, HALVES).max() < 0.006


def assert_noted(imported, pattern):
    assert any(re.search(pattern, note) for note in imported.notes), imported.notes


def test_a_concave_soup_is_enclosed_whole_and_its_gap_stays_free():
    boxes = [([0, 0, 0], [4, 1, 1]), ([-3.5, 0, 4], [0.5, 1, 3]), ([3.5, 0, 4], [0.5, 1, 3])]
    triangles = np.vstack([CUBE * halves + centre for centre, halves in boxes])
    spheres, margin = enclose(triangles, 0.5)
    assert margin == 0.5 and len(spheres) < 60
    assert depths(on(triangles), spheres).min() > -1e-12
    gaps = [from_box(skin(spheres) - centre, halves) for centre, halves in boxes]
    assert np.min(gaps, axis=0).max() < 1.3 * margin
    assert_array_equal(enclose(triangles, 0.5)[0], spheres)


def test_a_tube_with_open_ends_is_filled_like_a_solid():
    solid = CUBE * [8, 3, 3]
    tube, _ = enclose(solid[4:], 1.0)
    assert tube[:, 3].max() > 3 and depths(on(solid[4:]), tube).min() > -1e-12


@pytest.mark.parametrize("scale", [(0, 0, 0), (1e-4, 1e-4, 1e-4), (9, 0, 0), (3, 3, 0)])
def test_a_speck_a_wire_and_a_sheet_are_enclosed(scale):
    spheres, _ = enclose(CUBE * scale, 1.0)
    assert depths(on(CUBE * scale), spheres).min() > -1e-12
    assert from_box(skin(spheres), scale).max() < 1.3


def test_the_margin_grows_where_too_many_spheres_would_be_needed(monkeypatch):
    monkeypatch.setattr("arm_envs.importing.spheres._MOST_SPHERES", 10)
    spheres, margin = enclose(CUBE * [4, 4, 0], 0.7)
    assert len(spheres) <= 10 and margin > 0.7


@pytest.mark.parametrize(
    ("name", "content", "scale"),
    [
        ("a.obj", obj(BRICK), ""),
        ("a.STL", stl(1000 * BRICK), 'scale="0.001 0.001 0.001"'),
        ("a b.stl", ascii_stl(BRICK * [-1, 2, 1]), 'scale="-1 0.5 1"'),
        ("a.dae", dae(BRICK), ""),
    ],
    ids=["obj", "stl", "ascii", "dae"],
)
def test_each_format_gives_the_same_brick(name, content, scale):
    write(name, content)
    assert_is_the_brick(spheres_of(load(with_mesh(name, scale)), 1))


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("../meshes/a.obj", "src/mine/meshes/a.obj"),
        ("meshes\\a.obj", "src/mine/meshes/a.obj"),
        ("package://mine/meshes/a.obj", "src/mine/meshes/a.obj"),
        ("package://renamed/meshes/a.obj", "src/mine/meshes/a.obj"),
        ("package://other/meshes/a.obj", "src/other/meshes/a.obj"),
        ("file://$(find other)/a.obj", "src/other/a.obj"),
        ("package://other/a.obj", "ros/share/other/a.obj"),
        ("file://HERE/elsewhere/a.obj", "elsewhere/a.obj"),
    ],
)
def test_meshes_are_found(name, place, monkeypatch):
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(Path("ros").absolute()))
    write(place, obj(CORNERS * 0.001))
    imported = load(with_mesh(name.replace("HERE", str(Path.cwd()))), "src/mine/urdf/robot.urdf")
    assert spheres_of(imported, 1)[:, 3].max() < 0.01


def test_a_mesh_of_another_package_is_not_taken_from_this_one():
    write("a.obj", obj(BRICK))
    write("package.xml", "<package><name>mine</name></package>")
    assert_noted(load(with_mesh("package://other/a.obj")), "not found: package://other/a.obj")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "not found"),
        (b"", "not readable"),
        (stl(BRICK)[:200], "not readable"),
        (stl(BRICK * np.nan), "not readable"),
        (stl(BRICK * 1000), "far larger .* needs a scale"),
    ],
    ids=["missing", "empty", "cut", "nan", "mm"],
)
def test_a_mesh_that_cannot_be_used_gets_a_note_and_a_rough_body(content, cause):
    if content is not None:
        write("a.stl", content)
    imported = load(robot(upper=ball(0.05), fore=shape('<mesh filename="a.stl"/>')))
    assert_noted(imported, f"{cause}.*a.stl")
    assert_noted(imported, "rough one.* after elbow")
    rough = imported.arm.replace(body=None).body
    assert_array_equal(spheres_of(imported, 1), rough[rough[:, 0] == 1, 1:])
    assert len(spheres_of(imported, 0)) == 1


def test_spheres_are_kept_and_go_with_the_link_that_carries_them():
    finger = link("finger", INERTIAL + ball(0.01))
    finger += joint("slide", "fore", "finger", "prismatic", "0.2 0 0.1")
    stand = ball(0.08, "0 0 0.1", "visual")
    both = ball(0.05, "0.1 0 0") + ball(0.2, tag="visual")
    imported = load(robot(finger, base=stand, upper=both, tool=ball(0.02)))
    expected = [[-1, -0.4, 0, 0.1, 0.08], [0, 0.1, 0, 0, 0.05]]
    expected += [[1, 0.2, 0, 0.1, 0.01], [1, 0.3, 0, 0, 0.02]]
    assert_allclose(imported.arm.body, expected, atol=3e-5)


def test_scenery_is_no_part_of_the_body_and_no_shapes_give_the_default():
    imported = load(robot(base=shape('<box size="2 2 0.1"/>')))
    assert_noted(imported, "scenery .*a box of base")
    assert "body" not in imported.arm.to_dict()
    assert_noted(load(robot(fore=shape('<box size="1 1"/>'))), "shape of fore is left out: size")


def mjcf(geoms, top=""):
    inertial = '<inertial pos="0.1 0 0" mass="1" diaginertia="0.01 0.01 0.01"/>'
    return f"""<mujoco>{top}<worldbody><geom type="plane" size="1 1 1"/>
    <body pos="0 1 0"><geom size="0.1"/></body>
    <body pos="0.4 0 0"><joint axis="0 0 1"/>{inertial}<geom size="0.03"/>
      <body pos="0.4 0 0"><joint axis="0 1 0"/>{inertial}<site name="tool" pos="0.3 0 0"/>{geoms}
    </body></body></worldbody></mujoco>"""


def assert_fits_as_mujoco_sees_it(spheres, text):
    """Rays find the surface of the last geom, and a probe how far each sphere stands out."""
    spec = mujoco.MjSpec.from_string(text)
    probe = spec.worldbody.add_body(mocap=True)
    probe.add_geom(size=[1e-4, 0, 0], pos=[0, 0, 0], group=5)
    model = spec.compile()
    data, geom = mujoco.MjData(model), model.ngeom - 2
    mujoco.mj_forward(model, data)
    starts = data.geom_xpos[geom] + 0.1 * DIRECTIONS
    groups, hit = np.array([1, 1, 1, 1, 1, 0], np.uint8), np.zeros(1, np.int32)
    for start, way in zip(starts, -DIRECTIONS, strict=True):
        distance = mujoco.mj_ray(model, data, start, way, groups, 1, 0, hit)
        assert hit[0] == geom and depths([start + distance * way - ELBOW], spheres) >= 0
    for point in skin(spheres)[::20]:
        data.mocap_pos[0] = ELBOW + point
        mujoco.mj_kinematics(model, data)
        assert mujoco.mj_geomDistance(model, data, geom, geom + 1, 1, None) < 0.006


PLACED = 'pos="0.1 0.02 0" euler="20 30 40"'
ASSETS = f"""<compiler meshdir="parts" {{}}/>
    <default><default class="shell"><geom type="mesh" {PLACED}/></default></default>
    <asset><mesh file="a.obj" scale="1 0.5 2" refpos="0.01 0.02 0" refquat="2 1 0 1"/>
    <mesh name="inline" vertex="{words(BRICK)}"/></asset>"""


@pytest.mark.parametrize(
    ("geom", "compiler"),
    [
        ('type="capsule" fromto="0 0 0 0.05 0.03 0.02" size="0.015"', ""),
        (f'type="cylinder" size="0.015 0.02" {PLACED}', ""),
        (f'type="ellipsoid" size="0.01 0.02 0.03" {PLACED}', ""),
        (f'type="box" size="0.01 0.02 0.005" {PLACED} contype="0"', ""),
        ('class="shell" mesh="a"', ""),
        ('class="shell" mesh="a"', 'inertiafromgeom="true"'),
        ('class="shell" mesh="inline"', ""),
    ],
)
def test_an_mjcf_geom_is_enclosed_where_mujoco_puts_it(geom, compiler):
    write("parts/a.obj", obj(BRICK))
    visual = '<geom size="0.2" contype="0" conaffinity="0" group="5"/>'
    text = mjcf(f"{visual}<geom {geom}/>", ASSETS.format(compiler))
    imported = load(text)
    assert not len(spheres_of(imported, -1))
    assert_noted(imported, "left out, as scenery")
    assert_fits_as_mujoco_sees_it(spheres_of(imported, 1), text)


@pytest.mark.parametrize(
    ("geometry", "geom"),
    [
        ('<box size="0.02 0.04 0.01"/>', 'type="box" size="0.01 0.02 0.005"'),
        ('<cylinder radius="0.015" length="0.04"/>', 'type="cylinder" size="0.015 0.02"'),
        ('<drake:capsule radius="0.015" length="0.04"/>', 'type="capsule" size="0.015 0.02"'),
    ],
)
def test_a_urdf_shape_is_enclosed_like_its_mjcf_twin(geometry, geom):
    imported = load(robot(fore=shape(geometry, 'xyz="0.1 0.02 0" rpy="0.3 0.5 0.7"')))
    turn = words(Rotation.from_euler("xyz", [0.3, 0.5, 0.7]).as_quat(scalar_first=True))
    twin = mjcf(f'<geom {geom} pos="0.1 0.02 0" quat="{turn}"/>')
    assert_fits_as_mujoco_sees_it(spheres_of(imported, 1), twin)


def test_a_body_is_fitted_once_for_the_same_content(monkeypatch):
    fits = []
    monkeypatch.setattr(body, "enclose", lambda *given: fits.append(1) or enclose(*given))
    text = with_mesh("a.obj").replace('"0 1 0"', '"0 0 1"', 1)
    write("a.obj", obj(BRICK))
    first = load(text)
    write("copy/a.obj", obj(BRICK))
    again = load(text, "copy/robot.urdf")
    assert again.arm == first.arm and again.notes == first.notes
    with pytest.warns(UserWarning, match="encloses the shapes"):
        assert load_arm("copy/robot.urdf") == first.arm
    assert_array_equal(load(text, max_torque=7).arm.body, first.arm.body)
    assert len(fits) == 1

    (stored,) = Path("cache/bodies").iterdir()
    stored.write_bytes(stored.read_bytes()[:50])
    assert load(text).arm == first.arm
    write("a.obj", obj(BRICK / 2))
    assert load(text).arm != first.arm and len(fits) == 3
