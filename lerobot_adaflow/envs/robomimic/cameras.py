"""Pictures of a scene, drawn plainly to suit a CPU: no shadows, reflections or multisampling."""

import atexit

import mujoco
import numpy as np

# A renderer holds hundreds of megabytes of meshes and textures, so a task's simulators share one.
_RENDERERS: dict[tuple[str, tuple[int, int]], mujoco.Renderer] = {}


def draw(
    task: str, model: mujoco.MjModel, data: mujoco.MjData, camera: str, size: tuple[int, int]
) -> np.ndarray:
    if (task, size) not in _RENDERERS:
        _RENDERERS[task, size] = _new_renderer(model, *size)
    renderer = _RENDERERS[task, size]

    shown = mujoco.MjvOption()
    shown.geomgroup[0] = 0  # robosuite's collision shapes
    shown.sitegroup[:] = 0
    view = mujoco.MjvCamera()
    view.type, view.fixedcamid = mujoco.mjtCamera.mjCAMERA_FIXED, model.camera(camera).id
    # Not `update_scene`, which would take the objects' sizes from the first model.
    mujoco.mjv_updateScene(model, data, shown, None, view, mujoco.mjtCatBit.mjCAT_ALL, renderer.scene)
    return renderer.render()


def _new_renderer(model: mujoco.MjModel, height: int, width: int) -> mujoco.Renderer:
    model.vis.global_.offheight, model.vis.global_.offwidth = height, width
    model.vis.quality.offsamples = model.vis.quality.shadowsize = 0
    try:
        renderer = mujoco.Renderer(model, height, width)
    except (mujoco.FatalError, ImportError, RuntimeError) as error:
        raise OSError(
            f"Cameras need OpenGL. With no display, set MUJOCO_GL=egl. MuJoCo said: {error}"
        ) from error
    atexit.register(renderer.close)  # before EGL shuts down
    for effect in (mujoco.mjtRndFlag.mjRND_SHADOW, mujoco.mjtRndFlag.mjRND_REFLECTION):
        renderer.scene.flags[effect] = False
    return renderer
