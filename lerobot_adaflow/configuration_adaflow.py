"""The `adaflow` policy type and its settings. docs/configuration.md describes every field."""

# ruff: noqa: RUF009  (each config gets its own copy of an open field's default)

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from lerobot.configs import FeatureType, NormalizationMode, PolicyFeature, PreTrainedConfig
from lerobot.utils.constants import ACTION, OBS_STATE

from .checks import features as feature_checks
from .checks.rotations import check_rotations, form_columns, source_columns, widened
from .legacy.formats import CHECKPOINT_FORMAT_VERSION, RetiredFields, translate
from .settings import caller, lazy_types
from .settings.cameras import TORCHVISION_WEIGHTS, needs_image_history
from .settings.diffusion_flags import DiffusionFlags, adopt_diffusion_flags
from .settings.given import adopt, adopt_defaults, asked_of, open_field
from .settings.limits import check_limits
from .settings.rules import DEFAULT_LR, LONGEST_DERIVED_CHUNK, for_run, without_data

if TYPE_CHECKING:
    from lerobot.optim import AdamWConfig, DiffuserSchedulerConfig

PACKAGE_NAME = "lerobot_policy_adaflow"
_DEFAULT_STEPS = 10


class Units(NamedTuple):
    """What a policy that is about to train found out for its processors. The processors store it."""

    stats: dict[str, dict[str, Any]] | None = None
    angles: dict[str, list[dict[str, Any]]] | None = None
    dataset_stats: dict[str, dict[str, Any]] | None = None  # the dataset's own, to tell a caller's from them


@PreTrainedConfig.register_subclass("adaflow")
@dataclass
class AdaFlowConfig(RetiredFields, DiffusionFlags, PreTrainedConfig):
    """A rectified-flow policy that sizes its solver steps from its own predicted variance.

    An `open_field` keeps its default until a dataset is met, and is then derived unless the user set it.
    """

    tags: list[str] | None = None

    # Inputs and outputs.
    n_obs_steps: int = 2
    chunk_size: int = open_field(16)
    n_action_steps: int = open_field(4)
    action_lookahead: int = open_field(0)
    temporal_ensemble_coeff: float | None = None
    normalization_mapping: dict[str, NormalizationMode] = open_field(
        {
            "VISUAL": NormalizationMode.MEAN_STD,
            "STATE": NormalizationMode.MIN_MAX,
            "ENV": NormalizationMode.MIN_MAX,
            "ACTION": NormalizationMode.MIN_MAX,
        }
    )
    use_relative_actions: bool | None = open_field(None)
    relative_exclude_joints: list[str] = field(default_factory=list)
    whiten_observations: bool = open_field(True)
    tasks: list[str] | None = open_field(None)
    action_names: list[str] | None = None

    # Solver.
    solver: str = open_field("fork")
    eta: float | None = None
    target_nfe: float = open_field(1.2)
    num_inference_steps: int | None = _DEFAULT_STEPS

    # Deployment.
    inference_precision: str = "fp32"
    rtc_config: lazy_types.RTCConfig | None = None
    rtc_training_max_delay: int = 0

    # Velocity network.
    backbone: str = "mlp"
    mlp_dim: int = open_field(192)
    mlp_blocks: int = open_field(3)
    dropout: float = open_field(0.1)
    down_dims: tuple[int, ...] = open_field((512, 1024, 2048))
    kernel_size: int = open_field(5)
    n_groups: int = open_field(8)
    diffusion_step_embed_dim: int = open_field(128)
    use_film_scale_modulation: bool = open_field(True)

    # Cameras.
    vision_backbone: str = open_field("resnet18")
    pretrained_backbone_weights: str | None = TORCHVISION_WEIGHTS
    use_image_history: bool = open_field(True)
    use_group_norm: bool = False
    resize_shape: tuple[int, int] | None = open_field(None)
    max_image_size: int | None = open_field(256)
    crop_ratio: float = open_field(1.0)
    crop_shape: tuple[int, int] | None = None
    crop_is_random: bool = True
    spatial_softmax_num_keypoints: int = open_field(32)

    # Training.
    training_stage: str = "joint"
    diffusion_path: str | None = None
    huber_delta: float | None = open_field(0.05)
    last_step_weight: float = 0.2
    observation_noise: float = open_field(0.002)
    state_shift: float = open_field(0.016)
    scene_shift: float = open_field(0.0)
    one_step_share: float = 0.5
    noise_draws: int = open_field(1)
    drop_n_last_frames: int = 0
    optimizer_lr: float | None = open_field(None)
    optimizer_lr_backbone: float = open_field(1e-4)
    optimizer_betas: tuple[float, float] = open_field((0.9, 0.99))
    optimizer_weight_decay: float = open_field(0.05)
    scheduler_name: str = "cosine"
    scheduler_warmup_steps: int = 200

    format_version: int = open_field(CHECKPOINT_FORMAT_VERSION)

    _: KW_ONLY
    fork_threshold: float = open_field(0.2)
    skip_pauses: bool = open_field(True)
    exclude_inputs: list[str] = field(default_factory=list)
    use_keypoint_encoder: bool = open_field(False)
    use_onnx_runtime: bool | None = None
    action_margin: float | None = open_field(None)
    rotations: dict[str, list[list[int]]] | None = open_field(None)
    history_dropout: float = open_field(0.0)
    foresight_weight: float = open_field(0.0)
    vision_architecture: str | None = open_field(None)
    huber_power: float = open_field(1.0)
    use_fitted_anchor: bool = open_field(False)
    min_image_size: int | None = open_field(None)
    neighbour_mixing: float = open_field(0.0)
    mlp_members: int = open_field(1)
    correction_size: float = open_field(0.0)
    max_retries: int = 3

    # As in LeRobot's diffusion policy.
    use_separate_rgb_encoder_per_camera: bool = True
    gradient_checkpointing: bool = False
    compile_model: bool = False
    compile_mode: str = "reduce-overhead"
    do_mask_loss_for_padding: bool = True
    optimizer_eps: float = 1e-8

    # What it was trained on.
    fps: float | None = open_field(None)
    depth_unit: str | None = open_field(None)
    input_names: dict[str, list[str]] = field(default_factory=dict)
    depth_cameras: list[str] = field(default_factory=list)
    left_out_tasks: list[str] = field(default_factory=list)

    # Each field that the user left open, with the value that it got.
    derived: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        left = adopt_defaults(self)
        adopt_diffusion_flags(self, is_stored="format_version" not in left)
        self.num_inference_steps = self.max_steps
        roomy = without_data(asked_of(self))
        adopt(self, {name: roomy.values[name] for name in sorted(left & roomy.open)})
        translate(self)
        if PACKAGE_NAME not in (self.tags or []):  # LeRobot writes the Hub's card, and only tags reach it
            self.tags = [*(self.tags or []), PACKAGE_NAME]
        check_limits(self)
        self.units = Units()

    @property  # type: ignore[misc]
    def action_feature_names(self) -> list[str] | None:
        """LeRobot orders a robot's joints by these."""
        return self.action_names

    @action_feature_names.setter
    def action_feature_names(self, names: list[str] | None) -> None:
        self.action_names = self.action_names or names  # a checkpoint's are yet to be compared with these

    def joint_names(self, key: str) -> list[str] | None:
        return self.action_names if key == ACTION else self.input_names.get(key)

    def validate_features(self) -> None:
        """Check the features, and settle `use_relative_actions` if it was left open."""
        feature_checks.check_policy_features(self)
        vectors = {key: f for key, f in self.input_features.items() if key not in self.image_features}
        check_rotations(self.rotations, vectors | self.output_features)
        if self.scene_shift and self.image_features:
            raise ValueError("scene_shift cannot move what a camera sees. Set --policy.scene_shift=0.")
        state, action = self.vector_features.get(OBS_STATE), self.network_action
        state_matches = state is not None and tuple(state.shape) == tuple(action.shape)
        if self.use_relative_actions is None:
            adopt(self, {"use_relative_actions": state_matches})
        if self.use_relative_actions and not state_matches:
            raise ValueError(
                f"use_relative_actions needs an observation.state shaped like the action, {action.shape}; "
                f"got {state.shape if state else 'none'}. Set --policy.use_relative_actions=false."
            )

    @property
    def relative_joints(self) -> list[bool]:
        """For each of the network's action columns, whether it is predicted as an offset."""
        names = self.action_names or [str(number) for number in range(self.action_feature.shape[0])]
        excluded = feature_checks.matching_joints(self.relative_exclude_joints, names)
        columns = source_columns((self.rotations or {}).get(ACTION), len(names))
        return [not excluded[column] for column in columns]

    def rotation_columns(self, key: str) -> list[int]:
        """The columns of an input or the action, as the network sees it, that hold its rotations."""
        groups, features = (self.rotations or {}).get(key), self.input_features | self.output_features
        places = form_columns(groups, features[key].shape[0]) if groups else []
        return [column for place in places for column in place]

    @property
    def network_action(self) -> PolicyFeature:
        """The action as the network sees it, which is wider if it holds a rotation."""
        return widened(self.action_feature, (self.rotations or {}).get(ACTION))

    @property
    def max_steps(self) -> int:
        """A diffusion command may give `num_inference_steps` as null."""
        return _DEFAULT_STEPS if self.num_inference_steps is None else self.num_inference_steps

    @property
    def is_multi_task(self) -> bool:
        return len(self.tasks or []) > 1

    @property
    def vector_features(self) -> dict[str, PolicyFeature]:
        """The low-dimensional inputs as the network sees them: robot state first, then environment state."""
        features = self.input_features or {}
        return {
            key: widened(feature, (self.rotations or {}).get(key))
            for kind in (FeatureType.STATE, FeatureType.ENV)
            for key, feature in features.items()
            if feature.type is kind
        }

    def get_optimizer_preset(self) -> AdamWConfig:
        from lerobot.optim import AdamWConfig

        asked = asked_of(self, caller.policy_flags(self))
        if (cfg := caller.training(self)) is not None:
            from .checks.files import check_training_files

            check_training_files(cfg.dataset)  # LeRobot makes no other call before it opens the dataset
        is_new_run = cfg is not None and self.pretrained_path is None
        own = for_run(caller.run(self), asked) if is_new_run else self
        return AdamWConfig(
            lr=DEFAULT_LR[self.backbone] if own.optimizer_lr is None else own.optimizer_lr,
            eps=self.optimizer_eps,
            betas=own.optimizer_betas,
            weight_decay=own.optimizer_weight_decay,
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
        if not self._awaits_dataset:
            return None if self.use_image_history else [0]
        asked = asked_of(self, caller.policy_flags(self))
        may_inherit = self.pretrained_path is not None and not asked.is_given("use_image_history")
        return None if may_inherit or needs_image_history(asked) else [0]

    @property
    def action_delta_indices(self) -> list[int]:
        # LeRobot asks before it tells the frame rate, so ask for enough. The policy trims.
        may_grow = self._awaits_dataset and not asked_of(self).is_given("chunk_size")
        return list(range(max(self.chunk_size, LONGEST_DERIVED_CHUNK if may_grow else 0)))

    @property
    def _awaits_dataset(self) -> bool:
        """It has no features yet, or is an earlier run's config that now starts a new policy."""
        is_recipe = self.fps is not None and self.pretrained_path is None and self.units.dataset_stats is None
        return not self.output_features or is_recipe

    @property
    def reward_delta_indices(self) -> None:
        return None
