"""The `adaflow` policy type and its settings."""

# ruff: noqa: RUF009  (each config gets its own copy of an open field's default)

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import draccus
from draccus.parsers.encoding import encode_choice
from lerobot.configs import FeatureType, NormalizationMode, PolicyFeature, PreTrainedConfig
from lerobot.utils.constants import ACTION, OBS_STATE

from .checks import features as feature_checks
from .checks.rotations import check_rotations, form_columns, source_columns, widened
from .host import caller, lazy_types
from .legacy.formats import CHECKPOINT_FORMAT_VERSION, RETIRED, RetiredFields, migrate
from .settings.diffusion import UNSTORED, DiffusionFields, adopt_diffusion_fields
from .settings.given import adopt, adopt_defaults, asked_of, open_field
from .settings.limits import check_limits
from .settings.rules import LONGEST_CHUNK, encoder_kind, without_data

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
@dataclass(kw_only=True)
class AdaFlowConfig(RetiredFields, DiffusionFields, PreTrainedConfig):
    """A rectified-flow policy that sizes its solver steps from its own predicted variance.

    settings/rules.py may give an `open_field` another value, for the dataset. A value that you set wins.
    """

    # Acting.
    n_obs_steps: int = 2
    chunk_size: int = open_field(16)
    n_action_steps: int = open_field(4)
    action_lookahead: int = 0
    temporal_ensemble_coeff: float | None = None
    action_margin: float | None = open_field(0.1)
    max_retries: int = 3
    rtc_config: lazy_types.RTCConfig | None = None
    inference_precision: str = "fp32"
    use_onnx_runtime: bool | None = None

    # Solver.
    solver: str = "fork"
    fork_threshold: float = open_field(0.25)
    eta: float | None = None
    num_inference_steps: int | None = _DEFAULT_STEPS

    # Inputs and outputs.
    exclude_inputs: list[str] = field(default_factory=list)
    tasks: list[str] | None = open_field(None)
    rotations: dict[str, list[list[int]]] | None = open_field(None)
    use_relative_actions: bool = True
    relative_exclude_joints: list[str] = field(default_factory=list)
    whiten_observations: bool = open_field(True)
    normalization_mapping: dict[str, NormalizationMode] = open_field(
        {
            "VISUAL": NormalizationMode.IDENTITY,  # an encoder does that after its resize
            "STATE": NormalizationMode.MIN_MAX,
            "ENV": NormalizationMode.MIN_MAX,
            "ACTION": NormalizationMode.MIN_MAX,
        }
    )

    # Networks.
    backbone: str = "mlp"
    mlp_dim: int = open_field(192)
    mlp_blocks: int = 3
    vision_backbone: str = "slim"
    max_image_size: int | None = open_field(160)
    resize_shape: tuple[int, int] | None = open_field(None)
    crop_ratio: float = open_field(1.0)
    crop_shape: tuple[int, int] | None = None
    spatial_softmax_num_keypoints: int = open_field(16)

    # The loss.
    training_stage: str = "joint"
    diffusion_path: str | None = None
    skip_pauses: bool = True
    huber_delta: float | None = open_field(0.05)
    last_step_weight: float = 0.2
    one_step_share: float = 0.5
    noise_draws: int = open_field(1)
    drop_n_last_frames: int = 0
    rtc_training_max_delay: int = 0

    # Against learning the demonstrations by heart.
    dropout: float = open_field(0.1)
    history_dropout: float = open_field(0.2)
    observation_noise: float = open_field(0.002)
    state_shift: float = open_field(0.03)
    extrapolation: float = open_field(0.0)
    correction_size: float = open_field(0.0)

    # The optimiser.
    optimizer_lr: float | None = open_field(2e-3)
    optimizer_betas: tuple[float, float] = open_field((0.9, 0.99))
    optimizer_weight_decay: float = open_field(0.0)
    scheduler_name: str = "cosine"
    scheduler_warmup_steps: int = 200

    # Records, which training writes.
    format_version: int = open_field(CHECKPOINT_FORMAT_VERSION)
    fps: float | None = open_field(None)
    action_names: list[str] | None = None
    input_names: dict[str, list[str]] = field(default_factory=dict)
    depth_unit: str | None = open_field(None)
    depth_cameras: list[str] = field(default_factory=list)
    left_out_tasks: list[str] = field(default_factory=list)
    trained_episodes: str | None = None  # a short digest of each
    vision_architecture: str | None = None
    tags: list[str] | None = None
    # Each field that the user left open, with its value. It comes last, or the others would clear it.
    derived: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        left = adopt_defaults(self)
        adopt_diffusion_fields(self, left)
        self.num_inference_steps = self.max_steps
        left |= {"optimizer_lr"} if self.optimizer_lr is None else set()
        roomy = without_data(asked_of(self))
        adopt(self, {name: roomy.values[name] for name in sorted(left & asked_of(self).open)})
        migrate(self)
        if PACKAGE_NAME not in (self.tags or []):  # LeRobot writes the Hub's card, and only tags reach it
            self.tags = [*(self.tags or []), PACKAGE_NAME]
        check_limits(self)
        self.units = Units()
        if caller.may_train():  # a run's config may name our optimiser next
            from .networks import soap  # noqa: F401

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
        feature_checks.check_policy_features(self)
        vectors = {key: f for key, f in self.input_features.items() if key not in self.image_features}
        check_rotations(self.rotations, vectors | self.output_features)

    @property
    def plans_offsets(self) -> bool:
        """Each action is planned from the same joint of the state. Other joints take a fitted anchor."""
        state, names = self.vector_features.get(OBS_STATE), self.joint_names(OBS_STATE)
        has_shape = state is not None and tuple(state.shape) == tuple(self.network_action.shape)
        has_names = not (names and self.action_names) or names == self.action_names
        return self.use_relative_actions and has_shape and has_names

    @property
    def sees_earlier_pictures(self) -> bool:
        """Only LeRobot's encoder does, and whichever an old checkpoint asked for."""
        is_resnet = encoder_kind(self.vision_backbone) == "resnet"
        return is_resnet if self.use_image_history is None else self.use_image_history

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

        from .networks.soap import SoapConfig

        if (cfg := caller.training(self)) is not None:
            from .checks.files import check_training_files

            check_training_files(cfg.dataset)  # LeRobot makes no other call before it opens the dataset
        # Beside a camera it has shown no gain, and the U-Net has too many weights for it.
        is_small = self.backbone == "mlp" and not self.image_features
        return (SoapConfig if is_small else AdamWConfig)(
            lr=self.optimizer_lr,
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
        may_inherit = self._awaits_dataset and self.pretrained_path is not None
        return None if may_inherit or self.sees_earlier_pictures else [0]

    @property
    def action_delta_indices(self) -> list[int]:
        # LeRobot asks before it tells the frame rate, so ask for enough. The policy trims.
        may_grow = self._awaits_dataset and not asked_of(self).is_given("chunk_size")
        return list(range(max(self.chunk_size, LONGEST_CHUNK if may_grow else 0)))

    @property
    def _awaits_dataset(self) -> bool:
        """It has no features yet, or is an earlier run's config that now starts a new policy."""
        is_recipe = self.fps is not None and self.pretrained_path is None and self.units.dataset_stats is None
        return not self.output_features or is_recipe

    @property
    def reward_delta_indices(self) -> None:
        return None


@draccus.encode.register(AdaFlowConfig)
def _encode(config: AdaFlowConfig, declared_type: type | None = None) -> dict[str, Any]:
    """A stored config lists only the fields that have a bearing on it."""
    values = encode_choice(config, PreTrainedConfig)
    unused = [name for name in (*RETIRED, *UNSTORED) if values[name] is None]
    unused += ["action_feature_names", *["type"] * (declared_type is not PreTrainedConfig)]
    return {name: value for name, value in values.items() if name not in unused}
