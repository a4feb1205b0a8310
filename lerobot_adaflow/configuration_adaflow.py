"""The `adaflow` policy type and its settings. docs/configuration.md describes every field."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from lerobot.configs import FeatureType, NormalizationMode, PolicyFeature, PreTrainedConfig
from lerobot.utils.constants import ACTION, OBS_STATE

from .checks import features as feature_checks
from .settings import command_line, lazy_types
from .settings.derived import LONGEST_DERIVED_CHUNK, gets_keypoint_encoder
from .settings.diffusion_flags import DiffusionFlags, adopt_diffusion_flags
from .settings.formats import CHECKPOINT_FORMAT_VERSION, apply_format
from .settings.given import RemembersGivenFields
from .settings.limits import check_limits
from .settings.optimizer import DEFAULT_LR, derive_optimizer

if TYPE_CHECKING:
    from lerobot.optim import AdamWConfig, DiffuserSchedulerConfig

PACKAGE_NAME = "lerobot_policy_adaflow"
_DEFAULT_STEPS = 10


class Units(NamedTuple):
    """What a policy that is about to train found out for its processors. The processors store it."""

    stats: dict[str, dict[str, Any]] | None = None
    angles: dict[str, list[dict[str, Any]]] | None = None


@PreTrainedConfig.register_subclass("adaflow")
@dataclass
class AdaFlowConfig(RemembersGivenFields, DiffusionFlags, PreTrainedConfig):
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
    solver: str = "fork"
    eta: float | None = None
    target_nfe: float = 1.2
    num_inference_steps: int | None = _DEFAULT_STEPS

    # Deployment.
    inference_precision: str = "fp32"
    rtc_config: lazy_types.RTCConfig | None = None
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

    _: KW_ONLY
    fork_threshold: float = 0.2
    skip_pauses: bool = True
    angle_joints: list[str] = field(default_factory=list)
    exclude_inputs: list[str] = field(default_factory=list)
    use_keypoint_encoder: bool = False
    use_onnx_runtime: bool | None = None
    action_margin: float | None = None
    rotations: dict[str, list[list[int]]] | None = None
    history_dropout: float = 0.0
    foresight_weight: float = 0.0
    vision_architecture: str | None = None

    # As in LeRobot's diffusion policy.
    use_separate_rgb_encoder_per_camera: bool = True
    gradient_checkpointing: bool = False
    compile_model: bool = False
    compile_mode: str = "reduce-overhead"
    do_mask_loss_for_padding: bool = True
    optimizer_eps: float = 1e-8

    # What it was trained on. LeRobot orders a robot's joints by `action_feature_names`.
    fps: float | None = None
    depth_unit: str | None = None
    action_feature_names: list[str] | None = None
    input_names: dict[str, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._is_built = True
        apply_format(self)
        adopt_diffusion_flags(self)
        self.num_inference_steps = self.max_steps
        self.action_feature_names = self.action_names = self.action_names or self.action_feature_names
        if self.is_given("target_nfe") or self.eta is not None:  # both belong to the paper's rule
            self.fill(solver="adaptive")
        if not self.is_given("chunk_size") and not self.output_features:
            # Room for the actions that the user wants run. It stays open to be derived.
            self.__dict__["chunk_size"] = max(self.chunk_size, self.n_action_steps + self.action_lookahead)
        if not self.is_given("n_action_steps"):
            self.__dict__["n_action_steps"] = max(1, min(self.n_action_steps, self.chunk_size))
        if PACKAGE_NAME not in (self.tags or []):  # LeRobot writes the Hub's card, and only tags reach it
            self.tags = [*(self.tags or []), PACKAGE_NAME]
        check_limits(self)
        self.units = Units()
        self.has_asked_for_long_window = False
        self.derived_from_run: dict[str, Any] = {}  # settled before `lerobot-train` has a log
        self._trained_action = self.action_feature

    def set_dataset_feature_metadata(self, features: dict[str, dict[str, Any]]) -> None:
        """LeRobot calls this with the training dataset's features, before it builds the policy."""
        inputs: dict[str, PolicyFeature] = getattr(self, "input_features", {})
        self.input_features = {key: f for key, f in inputs.items() if key not in self.exclude_inputs}
        if self.pretrained_path is None:
            if unknown := [key for key in self.exclude_inputs if key not in features]:
                raise ValueError(f"exclude_inputs has {unknown}. The dataset's inputs are {list(inputs)}.")
            feature_checks.check_feature_names(
                {k: f for k, f in features.items() if k not in self.exclude_inputs}
            )
            feature_checks.check_input_types(features, list(self.vector_features))
        else:
            for key, trained in ({ACTION: self._trained_action} | self.vector_features).items():
                width = trained and math.prod(trained.shape)
                feature_checks.check_same_joints(key, self.joint_names(key), width, features)
            feature_checks.check_same_inputs(list(self.input_features), self.exclude_inputs, features)

        self.action_feature_names = self.action_names = (
            feature_checks.joint_names(features, ACTION) or self.action_names
        )
        named = {key: feature_checks.joint_names(features, key) for key in self.vector_features}
        self.input_names = self.input_names | {key: names for key, names in named.items() if names}
        state_names = self.input_names.get(OBS_STATE)
        if (
            self.pretrained_path is None
            and self.action_names
            and state_names not in (None, self.action_names)
        ):
            if self.use_relative_actions:
                raise ValueError(
                    f"use_relative_actions needs the same joints in the same order, but observation.state "
                    f"has {state_names} and action has {self.action_names}. Set "
                    "--policy.use_relative_actions=false, or correct the names in meta/info.json."
                )
            self.use_relative_actions = False

    def joint_names(self, key: str) -> list[str] | None:
        if key == OBS_STATE and key not in self.input_names and self.format_version < 2:
            return self.action_names if self.use_relative_actions else None  # then they were the same
        return self.action_names if key == ACTION else self.input_names.get(key)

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
        sizes = {feature.shape for feature in self.image_features.values()}
        if not self.use_separate_rgb_encoder_per_camera and len(sizes) > 1:
            raise ValueError(
                f"Cameras of different shapes, {sizes}, need use_separate_rgb_encoder_per_camera=true."
            )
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
        names = self.action_names or [str(number) for number in range(self.action_feature.shape[0])]
        excluded = feature_checks.matching_joints(
            "relative_exclude_joints", self.relative_exclude_joints, names
        )
        return [not is_excluded for is_excluded in excluded]

    @property
    def max_steps(self) -> int:
        """A diffusion command may give `num_inference_steps` as null."""
        return _DEFAULT_STEPS if self.num_inference_steps is None else self.num_inference_steps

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
        from lerobot.optim import AdamWConfig

        # The one call that `lerobot-train` makes to a policy's config before it opens the dataset.
        if dataset := command_line.training_dataset():
            from .checks.files import check_dataset_files

            check_dataset_files(*dataset)
        if run := command_line.training_run():
            self.derived_from_run |= derive_optimizer(self, run)
        return AdamWConfig(
            lr=DEFAULT_LR[self.backbone] if self.optimizer_lr is None else self.optimizer_lr,
            eps=self.optimizer_eps,
            betas=self.optimizer_betas,
            weight_decay=self.optimizer_weight_decay,
            # LeRobot clips all gradients by one norm, which would let the variance loss slow the velocity.
            grad_clip_norm=0.0,
            fused=True if self.device in ("cpu", "cuda") else None,
        )

    def get_scheduler_preset(self) -> DiffuserSchedulerConfig:
        from lerobot.optim import DiffuserSchedulerConfig

        return DiffuserSchedulerConfig(name=self.scheduler_name, num_warmup_steps=self.scheduler_warmup_steps)

    @property
    def observation_delta_indices(self) -> list[int]:
        return list(range(1 - self.n_obs_steps, 1))

    @property
    def image_observation_delta_indices(self) -> list[int] | None:
        is_open = not self.is_given("use_image_history") and not self.output_features
        return None if self.use_image_history and not (is_open and gets_keypoint_encoder(self)) else [0]

    @property
    def action_delta_indices(self) -> list[int]:
        # LeRobot asks before it tells the frame rate, so ask for enough. The policy trims.
        if not self.is_given("chunk_size") and not self.output_features:
            self.has_asked_for_long_window = True
            return list(range(max(self.chunk_size, LONGEST_DERIVED_CHUNK)))
        return list(range(self.chunk_size))

    @property
    def reward_delta_indices(self) -> None:
        return None
