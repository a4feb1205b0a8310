"""The `adaflow` policy type and its settings. docs/configuration.md describes every field."""

import math
from dataclasses import dataclass, field
from typing import Any

from lerobot.configs import FeatureType, NormalizationMode, PolicyFeature, PreTrainedConfig
from lerobot.optim import AdamWConfig, DiffuserSchedulerConfig
from lerobot.policies.rtc.configuration_rtc import RTCConfig
from lerobot.utils.constants import ACTION, OBS_STATE

from .checks.features import check_feature_names, check_input_types, joint_names

PACKAGE_NAME = "lerobot_policy_adaflow"
CHECKPOINT_FORMAT_VERSION = 1

_CHOICES = {
    "backbone": ("mlp", "unet"),
    "inference_precision": ("fp32", "int8"),
    "solver": ("adaptive", "euler"),
    "training_stage": ("joint", "velocity", "variance"),
    "vision_backbone": ("compact", "resnet18", "resnet34", "resnet50", "resnet101", "resnet152"),
}
# Least and greatest value, both allowed. A field that is None is not checked.
_RANGES = {
    "n_obs_steps": (1, math.inf),
    "chunk_size": (1, math.inf),
    "n_action_steps": (1, math.inf),
    "action_lookahead": (0, math.inf),
    "temporal_ensemble_coeff": (-10, 10),
    "drop_n_last_frames": (0, math.inf),
    "eta": (0, math.inf),
    "target_nfe": (1, math.inf),
    "num_inference_steps": (1, math.inf),
    "rtc_training_max_delay": (0, math.inf),
    "mlp_dim": (1, math.inf),
    "mlp_blocks": (1, math.inf),
    "dropout": (0, 0.99),
    "kernel_size": (1, math.inf),
    "n_groups": (1, math.inf),
    "diffusion_step_embed_dim": (4, math.inf),
    "max_image_size": (32, math.inf),
    "crop_ratio": (0.01, 1),
    "spatial_softmax_num_keypoints": (1, math.inf),
    "huber_delta": (1e-6, 1e6),
    "last_step_weight": (1e-6, 1),
    "observation_noise": (0, 1e6),
    "state_shift": (0, 1e6),
    "scene_shift": (0, 10),
    "one_step_share": (0, 0.99),
    "noise_draws": (1, math.inf),
    "optimizer_lr": (0, math.inf),
    "optimizer_lr_backbone": (0, math.inf),
    "optimizer_weight_decay": (0, math.inf),
    "scheduler_warmup_steps": (0, math.inf),
}
_DEFAULT_LR = {"mlp": 2e-3, "unet": 1e-4}


@PreTrainedConfig.register_subclass("adaflow")
@dataclass
class AdaFlowConfig(PreTrainedConfig):
    """A rectified-flow policy that sizes its solver steps from its own predicted variance."""

    tags: list[str] | None = None

    # Inputs and outputs.
    n_obs_steps: int = 2
    chunk_size: int = 16
    n_action_steps: int = 4
    action_lookahead: int = 0
    temporal_ensemble_coeff: float | None = None
    normalization_mapping: dict[str, NormalizationMode] = field(
        default_factory=lambda: {
            "VISUAL": NormalizationMode.MEAN_STD,
            "STATE": NormalizationMode.MIN_MAX,
            "ENV": NormalizationMode.MIN_MAX,
            "ACTION": NormalizationMode.MIN_MAX,
        }
    )
    use_relative_actions: bool | None = None
    relative_exclude_joints: list[str] = field(default_factory=list)
    whiten_observations: bool = True
    tasks: list[str] | None = None
    action_names: list[str] | None = None

    # Solver.
    solver: str = "adaptive"
    eta: float | None = None
    target_nfe: float = 1.2
    num_inference_steps: int = 10

    # Deployment.
    inference_precision: str = "fp32"
    rtc_config: RTCConfig | None = None
    rtc_training_max_delay: int = 0

    # Velocity network.
    backbone: str = "mlp"
    mlp_dim: int = 192
    mlp_blocks: int = 3
    dropout: float = 0.1
    down_dims: tuple[int, ...] = (512, 1024, 2048)
    kernel_size: int = 5
    n_groups: int = 8
    diffusion_step_embed_dim: int = 128
    use_film_scale_modulation: bool = True

    # Cameras.
    vision_backbone: str = "resnet18"
    pretrained_backbone_weights: str | None = "ResNet18_Weights.IMAGENET1K_V1"
    use_image_history: bool = True
    use_group_norm: bool = False
    resize_shape: tuple[int, int] | None = None
    max_image_size: int | None = 256
    crop_ratio: float = 1.0
    crop_shape: tuple[int, int] | None = None
    crop_is_random: bool = True
    spatial_softmax_num_keypoints: int = 32

    # Training.
    training_stage: str = "joint"
    diffusion_path: str | None = None
    huber_delta: float | None = 0.05
    last_step_weight: float = 0.2
    observation_noise: float = 0.002
    state_shift: float = 0.016
    scene_shift: float = 0.0
    one_step_share: float = 0.5
    noise_draws: int = 1
    drop_n_last_frames: int = 0
    optimizer_lr: float | None = None
    optimizer_lr_backbone: float = 1e-4
    optimizer_betas: tuple[float, float] = (0.9, 0.99)
    optimizer_weight_decay: float = 0.05
    scheduler_name: str = "cosine"
    scheduler_warmup_steps: int = 200

    format_version: int = CHECKPOINT_FORMAT_VERSION

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.format_version > CHECKPOINT_FORMAT_VERSION:
            raise ValueError(
                f"This checkpoint has format_version {self.format_version} and this release reads up to "
                f"{CHECKPOINT_FORMAT_VERSION}. Upgrade lerobot_policy_adaflow."
            )
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise ValueError(f"Unknown {name} {value!r}. Choose one of: {', '.join(choices)}.")
        for name, (least, greatest) in _RANGES.items():
            if (value := getattr(self, name)) is not None and not least <= value <= greatest:
                allowed = f"{least} or more" if greatest == math.inf else f"from {least} to {greatest}"
                raise ValueError(f"{name} must be {allowed}, got {value}.")
        for name in ("resize_shape", "crop_shape"):
            if (value := getattr(self, name)) is not None and (len(value) != 2 or min(value) < 1):
                raise ValueError(f"{name} must be a positive [height, width], got {value}.")
        if self.tasks and len(set(self.tasks)) < len(self.tasks):
            raise ValueError(f"tasks must not repeat a task, got {self.tasks}.")
        if PACKAGE_NAME not in (self.tags or []):  # LeRobot writes the Hub's card, and only tags reach it
            self.tags = [*(self.tags or []), PACKAGE_NAME]
        self._validate_execution()
        if self.backbone == "unet":
            self._validate_unet()

    def _validate_execution(self) -> None:
        if self.n_action_steps + self.action_lookahead > self.chunk_size:
            raise ValueError(
                f"n_action_steps ({self.n_action_steps}) plus action_lookahead ({self.action_lookahead}) is "
                f"more than chunk_size ({self.chunk_size}). Lower them or raise chunk_size."
            )
        if self.rtc_training_max_delay >= self.chunk_size:
            raise ValueError(f"rtc_training_max_delay must be less than chunk_size ({self.chunk_size}).")
        if self.temporal_ensemble_coeff is not None and self.n_action_steps != 1:
            raise ValueError(
                "temporal_ensemble_coeff plans on every tick: set n_action_steps=1, or set it to null."
            )

    def _validate_unet(self) -> None:
        if not self.down_dims or any(dim < 1 or dim % self.n_groups for dim in self.down_dims):
            raise ValueError(
                f"down_dims must be positive multiples of n_groups ({self.n_groups}), got {self.down_dims}."
            )
        if self.kernel_size % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {self.kernel_size}.")
        if self.diffusion_step_embed_dim % 2:
            raise ValueError(f"diffusion_step_embed_dim must be even, got {self.diffusion_step_embed_dim}.")

    def set_dataset_feature_metadata(self, features: dict[str, dict[str, Any]]) -> None:
        """LeRobot calls this with the training dataset's features, before it builds the policy."""
        if self.pretrained_path is not None:
            return
        check_feature_names(features)
        check_input_types(features, list(self.vector_features))
        self.action_names, state_names = joint_names(features, ACTION), joint_names(features, OBS_STATE)
        if self.action_names and state_names and self.action_names != state_names:
            if self.use_relative_actions:
                raise ValueError(
                    f"use_relative_actions needs the same joints in the same order, but observation.state "
                    f"has {state_names} and action has {self.action_names}. Set "
                    "--policy.use_relative_actions=false, or correct the names in meta/info.json."
                )
            self.use_relative_actions = False

    def validate_features(self) -> None:
        """Check the features, and settle `use_relative_actions` if it was left open."""
        action = self.action_feature
        if action is None or len(action.shape) != 1:
            raise ValueError(
                f"AdaFlow needs a vector output feature named 'action', got {self.output_features}."
            )
        if not self.vector_features and not self.image_features:
            raise ValueError(
                "AdaFlow needs an input feature: observation.state, observation.environment_state or a "
                f"camera (observation.images.*). Got {list(self.input_features or {})}."
            )
        if self.scene_shift and self.image_features:
            raise ValueError("scene_shift cannot move what a camera sees. Set --policy.scene_shift=0.")
        state = self.robot_state_feature
        state_matches = state is not None and tuple(state.shape) == tuple(action.shape)
        if self.use_relative_actions is None:
            self.use_relative_actions = state_matches
        if self.use_relative_actions and not state_matches:
            raise ValueError(
                f"use_relative_actions needs an observation.state shaped like the action, {action.shape}; "
                f"got {state.shape if state else 'none'}. Set --policy.use_relative_actions=false."
            )

    @property
    def relative_joints(self) -> list[bool]:
        """For each joint of the action, whether it is predicted as an offset."""
        names = [name.lower() for name in self.action_names or []]
        parts = [part.lower() for part in self.relative_exclude_joints]
        if unmatched := [part for part in parts if not any(part in name for name in names)]:
            raise ValueError(
                f"relative_exclude_joints has {unmatched}, which is in none of the action's names: "
                f"{self.action_names or 'the dataset gives none, so add them to meta/info.json'}."
            )
        return [
            not any(part in name for part in parts) for name in names or [""] * self.action_feature.shape[0]
        ]

    @property
    def is_multi_task(self) -> bool:
        return len(self.tasks or []) > 1

    @property
    def vector_features(self) -> dict[str, PolicyFeature]:
        """The low-dimensional inputs: robot state first, then environment state."""
        features = self.input_features or {}
        return {
            key: feature
            for kind in (FeatureType.STATE, FeatureType.ENV)
            for key, feature in features.items()
            if feature.type is kind
        }

    def get_optimizer_preset(self) -> AdamWConfig:
        return AdamWConfig(
            lr=_DEFAULT_LR[self.backbone] if self.optimizer_lr is None else self.optimizer_lr,
            betas=self.optimizer_betas,
            weight_decay=self.optimizer_weight_decay,
            # LeRobot clips all gradients by one norm, which would let the variance loss slow the velocity.
            grad_clip_norm=0.0,
            fused=True if self.device in ("cpu", "cuda") else None,
        )

    def get_scheduler_preset(self) -> DiffuserSchedulerConfig:
        return DiffuserSchedulerConfig(name=self.scheduler_name, num_warmup_steps=self.scheduler_warmup_steps)

    @property
    def observation_delta_indices(self) -> list[int]:
        return list(range(1 - self.n_obs_steps, 1))

    @property
    def image_observation_delta_indices(self) -> list[int] | None:
        return None if self.use_image_history else [0]

    @property
    def action_delta_indices(self) -> list[int]:
        return list(range(self.chunk_size))

    @property
    def reward_delta_indices(self) -> None:
        return None
