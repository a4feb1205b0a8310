"""Tiny policies, batches and scripted datasets."""

import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from lerobot.configs import FeatureType, PolicyFeature
from lerobot.datasets import LeRobotDataset
from lerobot.scripts import lerobot_train
from lerobot.utils.random_utils import seeded_context

from lerobot_adaflow import AdaFlowConfig, AdaFlowPolicy
from lerobot_adaflow.data.writer import write_cache
from lerobot_adaflow.evaluation.checkpoints import load_config, load_policy

REPO = Path(__file__).parent.parent
RECIPES = REPO / "configs" / "policy"
SHIPPED = REPO / "examples" / "pretrained" / "pusht_keypoints"
POLICY = Path("checkpoints", "last", "pretrained_model")
STATE, ENV, IMAGE = "observation.state", "observation.environment_state", "observation.image"
FEATURES = {
    STATE: PolicyFeature(FeatureType.STATE, (2,)),
    ENV: PolicyFeature(FeatureType.ENV, (3,)),
    IMAGE: PolicyFeature(FeatureType.VISUAL, (3, 40, 40)),
}


def make_config(inputs=(STATE, ENV), **settings):
    defaults = {
        "input_features": {key: FEATURES[key] for key in inputs},
        "output_features": {"action": PolicyFeature(FeatureType.ACTION, (2,))},
        "device": "cpu",
        "chunk_size": 8,
        "mlp_dim": 32,
        "mlp_blocks": 1,
    }
    if settings.get("vision_backbone") == "resnet18":
        defaults["pretrained_backbone_weights"] = None
    if settings.get("backbone") == "unet":
        defaults |= {"down_dims": (8, 16), "diffusion_step_embed_dim": 8}
    return AdaFlowConfig(**(defaults | settings))


def make_batch(config, size=6):
    batch = {key: torch.randn(size, config.n_obs_steps, *f.shape) for key, f in config.input_features.items()}
    batch["action"] = 0.3 * torch.randn(size, config.chunk_size, *config.action_feature.shape)
    if config.plans_offsets:
        batch["action"] += batch[STATE][:, -1:]
    batch["action_is_pad"] = torch.zeros(size, config.chunk_size, dtype=torch.bool)
    return batch


def make_frame(config, size=1):
    return {key: torch.randn(size, *feature.shape) for key, feature in config.input_features.items()}


def train(policy, steps=3, batches=None, size=6):
    """Update the policy as `lerobot-train` does, and leave it in eval mode."""
    preset = policy.config.get_optimizer_preset()
    optimizer = preset.build(policy.get_optim_params())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    policy.train()
    for _ in range(steps):
        policy(batches() if batches else make_batch(policy.config, size))[0].backward()
        if preset.grad_clip_norm > 0:
            torch.nn.utils.clip_grad_norm_(policy.parameters(), preset.grad_clip_norm)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    return policy.eval()


def trained_policy(inputs=(STATE, ENV), **settings):
    return train(AdaFlowPolicy(make_config(inputs, **settings)))


def record_dataset(root, camera=None, episodes=3, length=20, extra_columns=False):
    """Scripted random walks with Push-T's features. `camera` is None, "video" or "image"."""
    names = ["agent.x", "agent.y"]
    features = {key: {"dtype": "float32", "shape": (2,), "names": names} for key in (STATE, "action")}
    if camera:
        features[IMAGE] = {"dtype": camera, "shape": (96, 96, 3), "names": ["height", "width", "channel"]}
    else:
        features[ENV] = {"dtype": "float32", "shape": (16,), "names": None}
    if extra_columns:
        features["observation.force"] = {"dtype": "float64", "shape": (1,), "names": None}
        features["next.done"] = {"dtype": "bool", "shape": (1,), "names": None}
        features["note"] = {"dtype": "string", "shape": (1,), "names": None}

    random = np.random.default_rng(0)
    dataset = LeRobotDataset.create("local/test", fps=10, features=features, root=root)
    for episode in range(episodes):
        path = (
            random.uniform(150, 350, 2) + random.normal(0, 8, (length + episode + 1, 2)).cumsum(0)
        ).astype("f4")
        for step in range(length + episode):
            frame = {
                STATE: path[step],
                "action": path[step + 1],
                "task": f"task {episode % 2}" if extra_columns else "push",
            }
            if camera:
                frame[IMAGE] = random.integers(0, 256, (12, 12, 3), np.uint8).repeat(8, 0).repeat(8, 1)
            else:
                frame[ENV] = random.uniform(0, 512, 16).astype("f4")
            if extra_columns:
                frame["observation.force"] = random.normal(size=1)
                frame["next.done"] = np.array([step == length + episode - 1])
                frame["note"] = f"étape {step % 3}"
            dataset.add_frame(frame)
        dataset.save_episode(parallel_encoding=False)
    dataset.finalize()
    return root


def train_flags(dataset, output, steps=2):
    return [
        *("--dataset.repo_id=local/test", f"--dataset.root={dataset}", f"--output_dir={output}"),
        *(f"--steps={steps}", "--batch_size=8", "--num_workers=0"),
        *("--policy.device=cpu", "--policy.push_to_hub=false", "--trackio.enable=false"),
    ]


def train_here(*flags):
    """`lerobot-train` in this process, which saves its start-up. Returns the last checkpoint."""
    with mock.patch.object(sys, "argv", ["lerobot-train", *map(str, flags)]):
        lerobot_train.main()
    output = [flag for flag in map(str, flags) if flag.startswith("--output_dir=")][-1].partition("=")[2]
    return Path(output, "checkpoints", "last", "pretrained_model")


def load(checkpoint, *overrides):
    return load_policy(load_config(str(checkpoint), overrides))


# Lets a rollout wait for its plans, however slow the machine is.
PATIENT = [
    f"--inference.{limit}_s=60"
    for limit in ("max_observation_age", "action_timeout", "action_starvation_grace")
]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def run_command(name, *flags, **options):
    """Run an installed console script, and return what it printed."""
    done = subprocess.run(
        [Path(sys.executable).parent / name, *map(str, flags)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout + done.stderr


JOINTS = [f"{name}.pos" for name in ("pan", "lift", "elbow", "wrist", "gripper")]


def arm_episode(seed, joints=5, wrist=None, task="Pick up the cube."):
    """A scripted arm in degrees, whose command is its next position. `wrist` maps that joint's path."""
    random = np.random.default_rng(seed)
    path = 40 * np.sin(0.05 * np.arange(101)[:, None] + random.uniform(0, 6, joints))
    path += random.uniform(-8, 8, joints)
    if wrist is not None:
        path[:, 3] = wrist(path[:, 3])
    return {STATE: path[:-1].copy(), "action": path[1:].copy(), "task": task}


def fetch_episode(seed, task="Go to the red square."):
    """Push-T's agent goes to one of two squares, and only the picture says where they are."""
    random = np.random.default_rng(seed)
    picture, centres = np.full((64, 64, 3), 150, np.uint8), {}
    for colour, rgb, rows in (("red", (220, 30, 30), (8, 24)), ("blue", (30, 30, 220), (40, 56))):
        y, x = random.integers(*rows), random.integers(8, 56)
        picture[y - 4 : y + 4, x - 4 : x + 4], centres[colour] = rgb, 8.0 * np.array([x, y])
    path = 256 + np.linspace(0, 1, 9)[:, None] * (centres[task.split()[3]] - 256)
    return {STATE: path[:-1], "action": path[1:], IMAGE: picture[None].repeat(8, axis=0), "task": task}


def write_episodes(root, episodes, names=JOINTS, fps=30):
    features = {
        key: {"dtype": "image", "shape": value.shape[1:], "names": ["height", "width", "channels"]}
        if value.ndim == 4
        else {
            "dtype": "float32",
            "shape": value.shape[1:],
            "names": names if key in (STATE, "action") else None,
        }
        for key, value in episodes[0].items()
        if key != "task"
    }
    dataset = LeRobotDataset.create("local/test", fps, features, root)
    for episode in episodes:
        for row in range(len(episode["action"])):
            frame = {key: episode[key][row] for key in features}
            frame |= {key: value.astype("f4") for key, value in frame.items() if value.ndim < 3}
            dataset.add_frame(frame | {"task": episode.get("task", "work")})
        dataset.save_episode()
    dataset.finalize()
    return root


def cached(root):
    """A copy that trains several times as fast."""
    write_cache("local/test", root, copy := root.with_name(f"{root.name}_cache"))
    return copy


def joint_errors(loaded, episodes):
    """Each joint's mean error in the first action, over the episodes' own frames."""
    errors = []
    for episode in episodes:
        states = torch.tensor(episode[STATE]).float()
        batch = {
            STATE: torch.stack([states[:-1], states[1:]], dim=1),
            "task": [episode["task"]] * (len(states) - 1),
        }
        with seeded_context(0):  # two policies are compared on the same noise
            sample = loaded.policy.sample_actions(loaded.preprocessor(batch))
        actions = loaded.postprocessor(sample.actions[:, 0])
        errors.append(actions.numpy() - episode["action"][1:])
    return np.abs((np.concatenate(errors) + 180) % 360 - 180).mean(axis=0)
