"""The table's two cameras. They see a copy of the scene with few triangles, which a CPU draws quickly."""

from importlib.metadata import distribution
from pathlib import Path

import mujoco
import numpy as np
import trimesh
from so101_nexus import get_so101_mujoco_model_dir, get_so101_mujoco_model_path
from so101_nexus.object_slots import build_object_scene_xml
from so101_nexus.scene import MUJOCO_SCENE_OPTION_XML

from .table import DISC, Table

SIZE = (240, 320)
_WOOD = "robosuite/models/assets/textures/wood-varnished-panels.png"
_HAND_CELL, _ARM_CELL = 0.004, 0.009  # the wrist camera sees the hand from close by


class Cameras:
    def __init__(self, table: Table) -> None:
        self._table, self._model = table, _sketch(table)
        self._data, self._front = mujoco.MjData(self._model), mujoco.MjvCamera()
        self._front.distance, self._front.azimuth, self._front.elevation = 0.62, 180, -48
        self._renderer: mujoco.Renderer | None = None

    def reset(self) -> None:
        """Draw the changes to the room. Each is drawn whether it applies or not, to keep the seeds alike."""
        random, change = self._table.random, self._table.change
        direction = random.normal(size=3)
        bump = 0.02 * direction / np.linalg.norm(direction) * (change == "bumped")
        self._front.lookat[:] = np.array([0.16, 0, 0.04]) + bump
        self._gain = random.choice([0.6, 1.3]) * random.uniform(0.9, 1.1, 3) if change == "light" else None
        along, aside = random.uniform(0.1, 0.34, 3), random.choice([-1, 1], 3) * random.uniform(0.22, 0.28, 3)
        spots = np.c_[along, aside, np.full(3, 0.02)] if change == "clutter" else []
        self._clutter = [(spot, np.r_[random.uniform(0, 1, 3), 1].astype("f4")) for spot in spots]

    def hide_object(self) -> None:
        """It is still there to be grasped."""
        body = self._model.jnt_bodyid[self._model.jnt_type == mujoco.mjtJoint.mjJNT_FREE]
        self._model.geom_group[self._model.geom_bodyid == body] = mujoco.mjNGROUP - 1  # which is not drawn

    def pictures(self) -> dict[str, np.ndarray]:
        self._data.qpos[:] = self._table.data.qpos
        for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_camlight):
            stage(self._model, self._data)
        return {"front": self._picture(self._front), "wrist": self._picture("wrist_cam")}

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()

    def _picture(self, camera: str | mujoco.MjvCamera) -> np.ndarray:
        self._renderer = self._renderer or _open_renderer(self._model)
        self._renderer.update_scene(self._data, camera)
        scene, box = self._renderer.scene, mujoco.mjtGeom.mjGEOM_BOX
        for spot, colour in self._clutter:
            mujoco.mjv_initGeom(
                scene.geoms[scene.ngeom], box, np.full(3, 0.02), spot, np.eye(3).ravel(), colour
            )
            scene.ngeom += 1
        picture = self._renderer.render()
        return picture if self._gain is None else (picture * self._gain).clip(0, 255).astype(np.uint8)


def _open_renderer(model: mujoco.MjModel) -> mujoco.Renderer:
    renderer = mujoco.Renderer(model, *SIZE)
    for effect in ("SHADOW", "REFLECTION", "SKYBOX"):
        renderer.scene.flags[getattr(mujoco.mjtRndFlag, f"mjRND_{effect}")] = 0
    return renderer


def _sketch(table: Table) -> mujoco.MjModel:
    robot = str(get_so101_mujoco_model_path())
    spec = mujoco.MjSpec.from_string(
        build_object_scene_xml(
            [table.object], ["object"], [1, 1, 1, 1], option_xml=MUJOCO_SCENE_OPTION_XML, robot_xml_path=robot
        )
    )
    for mesh in spec.meshes:
        file = get_so101_mujoco_model_dir() / "assets" / Path(mesh.file).name
        is_hand = "jaw" in file.name or "follower" in file.name
        points, faces = _coarse(trimesh.load_mesh(file), _HAND_CELL if is_hand else _ARM_CELL)
        mesh.name, mesh.file, mesh.inertia = (
            mesh.name or file.stem,
            "",
            mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL,
        )
        mesh.uservert, mesh.userface = points.ravel(), faces.ravel()
    disc = table.model.geom("target_disc")
    spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_CYLINDER, size=disc.size, pos=DISC, rgba=disc.rgba)
    wood = str(distribution("robosuite").locate_file(_WOOD))
    spec.add_texture(name="wood", type=mujoco.mjtTexture.mjTEXTURE_2D, file=wood)
    material = spec.add_material(name="wood", texrepeat=[3, 3], texuniform=True)
    material.textures[mujoco.mjtTextureRole.mjTEXROLE_RGB] = "wood"
    spec.geom("floor").material, spec.geom("floor").size = "wood", [1.2, 1.2, 0.6]
    spec.visual.quality.numquads, spec.visual.quality.offsamples = 2, 0
    model = spec.compile()
    model.camera("wrist_cam").fovy = 65
    return model


def _coarse(shape: trimesh.Trimesh, cell: float) -> tuple[np.ndarray, np.ndarray]:
    """The corners in each cell become one, and the faces that this flattens go."""
    cells = np.round(shape.vertices / cell)
    _, owner, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    points = np.stack([np.bincount(owner, axis) for axis in shape.vertices.T], axis=1) / counts[:, None]
    faces = owner[shape.faces]
    return points, np.unique(faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)], axis=0)
