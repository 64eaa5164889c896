"""Few spheres that enclose a surface of triangles, and stand out from it by about a margin.

1. A *fence* of points surrounds the surface at the margin's distance.
2. The candidates are the largest spheres within the fence: those of its Delaunay tetrahedra.
3. A local search chooses few of them that cover a dense sample of the surface.
4. Those grow a little, until every triangle is enclosed whole.

The triangles may be any soup. Only `enclose` has lengths in m: the rest counts in margins.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import Delaunay, KDTree
from scipy.spatial.distance import cdist

from arm_envs.compiled.jit import Floats

_MOST_SPHERES = 200  # before the search thins them
_WIDEST = 120  # of a surface, which bounds the time and the memory
_SPACING = 0.3  # of the samples, and of the candidates
_VOXEL = 0.6
_SLACK = 0.02  # by which a sphere may grow, to spare a triangle from being halved
_SWAPS = 80  # for each sphere
_MOST_SWAPS = 5000
_MEMORY = 0.995  # the share of a sample's weight that outlasts a swap
_FOUND = 50  # bare samples that join the search at a time
_BATCH = 5000  # triangles


def enclose(triangles: Floats, margin: float) -> tuple[Floats, float]:
    """Rows of centre and radius for triangles, (k, 3, 3); and the margin, which may have grown."""
    corner = triangles.min(axis=(0, 1))
    margin = max(margin, np.ptp(triangles, axis=(0, 1)).max() / _WIDEST)
    random = np.random.default_rng(0)
    while True:
        scaled = (triangles - corner) / margin
        batches = np.array_split(scaled, len(scaled) // _BATCH + 1)
        samples = _thinned(np.vstack([_samples(batch, random) for batch in batches]))
        if (spheres := _cover(samples, _candidates(samples), random)) is not None:
            break
        margin *= 1.3
    for batch in batches:
        _grow(spheres, batch)
    return spheres * margin + [*corner, 0], margin


def _thinned(rows: Floats) -> Floats:
    """The first row in each cell of a grid."""
    cells = np.floor(rows[:, :3] / _SPACING) @ [1, 2**12, 2**24]
    return rows[np.sort(np.unique(cells, return_index=True)[1])]


def _samples(triangles: Floats, random: np.random.Generator) -> Floats:
    """Corners first, then points on edges and on faces: the sharpest are the hardest to cover."""
    corners = triangles.reshape(-1, 3)
    sides = np.roll(triangles, 1, axis=1) - triangles
    lengths = np.linalg.norm(sides, axis=2).ravel()
    edges = np.repeat(np.arange(len(corners)), (2 * lengths / _SPACING).astype(int))
    on_edges = corners[edges] + random.random((len(edges), 1)) * sides.reshape(-1, 3)[edges]
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
    faces = np.repeat(triangles, (3 * areas / _SPACING**2).astype(int), axis=0)
    on_faces = np.einsum("ki,kij->kj", random.dirichlet([1, 1, 1], len(faces)), faces)
    return _thinned(np.vstack([corners, on_edges, on_faces]))


def _candidates(samples: Floats) -> Floats:
    origin = -1 - 3 * _VOXEL
    voxels = np.rint((samples - origin) / _VOXEL).astype(int)
    is_empty = np.ones(voxels.max(axis=0) + voxels.min(axis=0) + 1, bool)
    is_empty[*voxels.T] = False
    is_solid = ndimage.distance_transform_edt(is_empty, _VOXEL) < 1
    for axis in range(3):  # slice by slice, so that a tube with open ends is filled too
        is_solid = ndimage.binary_fill_holes(is_solid, np.expand_dims(np.ones((3, 3)), axis))
    fence = np.argwhere(ndimage.binary_dilation(is_solid) & ~is_solid) * _VOXEL + origin
    gaps, nearest = KDTree(samples).query(fence)
    fence += (fence - samples[nearest]) * (np.maximum(1 - gaps, -_VOXEL) / gaps)[:, None]

    tetrahedra = Delaunay(fence, qhull_options="QJ Qbb")
    planes = tetrahedra.equations  # on the paraboloid to which Qhull lifts the points
    centres = -planes[:, :3] / (2 * tetrahedra.paraboloid_scale * planes[:, 3:4])
    radii = np.linalg.norm(centres - fence[tetrahedra.simplices[:, 0]], axis=1)
    is_inside = ndimage.map_coordinates(is_solid, (centres - origin).T / _VOXEL, order=0)
    spheres = np.column_stack([centres, radii])[is_inside & (radii > 0.8)]
    return _thinned(spheres[np.argsort(-spheres[:, 3])])


def _cover(samples: Floats, candidates: Floats, random: np.random.Generator) -> Floats | None:
    """Set cover by local search, in which a sample weighs more the longer it has been bare.

    Once all are covered, it drops a sphere, and swaps others until all are covered again. For
    speed it watches only samples that it has found bare. None if it would take too many spheres.
    """
    # A sphere holds a point if the product of their rows, r² - |p - c|², is positive.
    points = np.column_stack([samples, np.ones(len(samples)), -np.sum(samples**2, axis=1)])
    centres = candidates[:, :3]
    powers = candidates[:, 3] ** 2 - np.sum(centres**2, axis=1)
    spheres = np.column_stack([2 * centres, powers, np.ones(len(centres))])
    watched = np.zeros((0, 5))
    weights = np.zeros(0)
    chosen: list[int] = []
    best = None
    swaps = 0
    while swaps <= min(_SWAPS * len(chosen), _MOST_SWAPS) and len(chosen) <= _MOST_SPHERES:
        holds = spheres[chosen] @ watched.T > 0
        covers = holds.sum(axis=0, dtype=np.uint8)
        if covers.all():
            missed = np.flatnonzero((spheres[chosen] @ points.T).max(axis=0, initial=0) <= 0)
            if len(missed):
                found = random.permutation(missed)[: _FOUND if best is not None else 10 * _FOUND]
                # If no candidate holds a sample, the nearest counts as doing so, and grows later.
                points[found, 4] += 1e-6 - (points[found] @ spheres.T).max(axis=1).clip(max=0)
                watched = np.vstack([watched, points[found]])
                weights = np.append(weights, np.ones(len(found)))
                continue
            best = candidates[chosen]
            if len(best) == 1:
                break
        bare = np.flatnonzero(covers == 0)
        if best is not None:
            losses = holds @ (weights * (covers == 1))
            spare = losses[: max(len(chosen) - 1, 1)].argmin()  # not the newest
            covers -= holds[spare]
            del chosen[spare]
            swaps += 1
        if len(bare):
            weights *= _MEMORY
            weights[bare] += 1
            rivals = np.flatnonzero(spheres @ watched[random.choice(bare)] > 0)
            gains = (spheres[rivals] @ watched[covers == 0].T > 0) @ weights[covers == 0]
            chosen.append(rivals[gains.argmax()])
    return best


def _grow(spheres: Floats, triangles: Floats) -> None:
    """A sphere that holds a triangle's corners holds all of it. Any other triangle is halved."""
    while len(triangles):
        excess = cdist(triangles.reshape(-1, 3), spheres[:, :3]) - spheres[:, 3]
        whole = excess.reshape(len(triangles), 3, -1).max(axis=1)
        owners = whole.argmin(axis=1)
        growth = whole.min(axis=1)
        # Halving cannot do better than the worst corner.
        is_done = growth <= _SLACK + excess.min(axis=1).reshape(-1, 3).max(axis=1).clip(0)
        np.maximum.at(spheres[:, 3], owners[is_done], (spheres[owners, 3] + growth)[is_done])
        triangles = _halved(triangles[~is_done])


def _halved(triangles: Floats) -> Floats:
    """Each across its longest side."""
    opposite = np.linalg.norm(triangles[:, [1, 2, 0]] - triangles[:, [2, 0, 1]], axis=2).argmax(1)
    apex, left, right = (triangles[np.arange(len(triangles)), opposite - k] for k in range(3))
    middle = (left + right) / 2
    return np.vstack([np.stack([apex, middle, end], axis=1) for end in (left, right)])
