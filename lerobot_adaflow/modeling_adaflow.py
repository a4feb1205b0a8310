"""AdaFlow behind LeRobot's policy contract."""

import logging
from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from lerobot.distributed import is_main_process
from lerobot.policies import PreTrainedPolicy
from lerobot.policies.act.modeling_act import ACTTemporalEnsembler
from safetensors import SafetensorError
from torch import Tensor

from .checks.batch import observation_history, read_if_finite, require_finite_plan
from .checks.robot import check_rate
from .configuration_adaflow import PACKAGE_NAME, AdaFlowConfig
from .flow import Field, Sample
from .flow.solver import solve
from .flow.steps import ForkRule, noise_memory
from .networks import FlowModel
from .runtime.chunking import Prefix, continue_prefix, read_prefix
from .runtime.engine import start_engine, stop_engine
from .runtime.history import History
from .settings import command_line
from .settings.formats import match_stored
from .training import fine_tuning
from .training.batch_norm import AveragedStatistics
from .training.from_diffusion import load_diffusion_weights
from .training.preparation import limit_threads, pause_table, prepare_new, read_checked
from .training.step import batch_loss

logger = logging.getLogger(__name__)


class AdaFlowPolicy(PreTrainedPolicy):
    """A rectified-flow policy that takes one solver step where the action is clear, more where it is not."""

    config_class = AdaFlowConfig
    name = "adaflow"
    # Accelerate needs every class named here to be in the model, so both backbones have one name.
    _fsdp_wrap_modules: ClassVar[list[str]] = ["ObservationEncoder", "Backbone", "VarianceHead"]
    _fsdp_forward_methods = (*PreTrainedPolicy._fsdp_forward_methods, "sample_actions")

    config: AdaFlowConfig
    last_sample: Sample | None

    def __init__(
        self,
        config: AdaFlowConfig,
        *,
        dataset_meta: Any = None,
        _from_checkpoint: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(config)
        config.validate_features()
        is_new = not _from_checkpoint and config.pretrained_path is None
        if config.inference_precision != "fp32" and (is_new or dataset_meta is not None):
            raise ValueError("inference_precision is for running a checkpoint. Train with fp32.")
        recording = None
        if dataset_meta is not None and not _from_checkpoint:
            recording = (prepare_new if is_new else read_checked)(config, dataset_meta)
        limit_threads(config)
        self.model = FlowModel(config, download_weights=is_new and not config.diffusion_path)
        if is_new and config.diffusion_path:
            load_diffusion_weights(self.model, config.diffusion_path)
        self._pauses = None if dataset_meta is None or _from_checkpoint else pause_table(config, recording)
        self._averaged = AveragedStatistics(self.model)
        self.reset()

    @classmethod
    def from_pretrained(
        cls, pretrained_name_or_path: str | Path, *, strict: bool = True, **kwargs: Any
    ) -> Self:
        """Load a checkpoint whole: unlike in LeRobot's default, a missing weight is an error."""
        config, meta = kwargs.get("config"), kwargs.get("dataset_meta")
        if config is not None and not config.is_given("format_version"):
            match_stored(config, pretrained_name_or_path, kwargs.get("revision"))
        if config is not None and meta is not None:
            fine_tuning.reopen(config)
        policy = super().from_pretrained(
            pretrained_name_or_path, strict=strict, _from_checkpoint=True, **kwargs
        )
        config = policy.config
        config.pretrained_path = config.pretrained_path or Path(pretrained_name_or_path)
        if meta is not None:
            policy._pauses = pause_table(config, fine_tuning.adapt(policy.model, meta))
        elif config.fps:
            logger.info("This policy was trained at %g Hz, and should run at that rate.", config.fps)
            check_rate(config.fps, command_line.rollout_fps(), "the rollout", f"Pass --fps={config.fps:g}.")
        if meta is None:
            start_engine(policy.model)
        policy._warm_up()
        return policy

    def _save_pretrained(self, save_directory: Path) -> None:
        is_refitted = self._averaged.refit_if_averaged()
        super()._save_pretrained(save_directory)
        if is_refitted:
            self._averaged.restore()
        if is_main_process():
            Path(save_directory, "requirements.txt").write_text(f"{PACKAGE_NAME}\n")

    @classmethod
    def _load_weight_files(cls, model: Self, files: list[Path], map_location: str, strict: bool) -> Self:
        try:
            return super()._load_weight_files(model, files, map_location, strict)
        except SafetensorError as error:
            raise ValueError(
                f"The weights in {files[0]} are truncated or corrupt ({error}). Copy or download them again."
            ) from error
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise ValueError(
                f"The weights in {files[0]} are incomplete or don't fit the config. Use a whole checkpoint, "
                f"and don't override its network or features. {error}"
            ) from error

    def get_optim_params(self) -> list[dict[str, Any]]:
        resnet = {parameter for net in self.model.encoder.resnets() for parameter in net.parameters()}
        trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
        groups: list[dict[str, Any]] = [
            {"params": [p for p in trainable if p not in resnet]},
            {"params": [p for p in trainable if p in resnet], "lr": self.config.optimizer_lr_backbone},
        ]
        return [group for group in groups if group["params"]]

    def forward(self, batch: dict[str, Any], reduction: str = "mean") -> tuple[Tensor, dict[str, float]]:
        """The training loss, as a scalar or with `reduction="none"` as (B,), and numbers to log."""
        if reduction not in ("mean", "none"):
            raise ValueError(f"reduction must be 'mean' or 'none', got {reduction!r}.")
        if torch.is_grad_enabled():  # a fused optimiser will change the weights, and leave no mark on them
            stop_engine(self.model)
        loss, logged = batch_loss(self.model, batch, self._pauses, self._averaged)
        return loss.mean() if reduction == "mean" else loss, logged

    def update(self) -> None:
        """`lerobot-train` calls this after each optimiser step."""
        self._averaged.note_update()

    def train(self, mode: bool = True) -> Self:
        if mode:
            self._averaged.restore()
        else:
            self._averaged.refit_if_averaged()
        return super().train(mode)

    def reset(self) -> None:
        """Forget the episode so far."""
        self._history = History(self.model.encoder)
        self._action_queue: deque[Tensor] = deque()
        self._noise: Tensor | None = None
        self._ensembler = None
        if self.config.temporal_ensemble_coeff is not None:
            self._ensembler = ACTTemporalEnsembler(
                self.config.temporal_ensemble_coeff, self.config.chunk_size - self.config.action_lookahead
            )
        self.last_sample = None

    def drop_queued_actions(self) -> None:
        super().drop_queued_actions()
        if self._ensembler is not None:
            self._ensembler.reset()

    @torch.no_grad()
    def select_action(self, batch: dict[str, Any], noise: Tensor | None = None, **kwargs: Any) -> Tensor:
        """The (B, A) action for this tick. The network runs only when the last plan is used up."""
        frame, ticks_to_plan = observation_history(batch, self.config, n_steps=1), len(self._action_queue)
        history = self._history.then(frame, ticks_to_plan)
        if self._action_queue:
            # LeRobot's encoder has every frame normalised anyway, so checking it adds little.
            read_if_finite(
                history.in_use(frame, ticks_to_plan) if self.config.use_keypoint_encoder else frame
            )
            self._history = history
        else:
            inputs, cond = history.encode()
            plan = self._plan(inputs, cond, self._next_noise(cond, noise))
            chunk = plan.actions[:, self.config.action_lookahead :]
            self._history = history  # only now, so that a refused frame is forgotten
            if self._ensembler is not None:
                return self._ensembler.update(chunk)
            self._action_queue.extend(chunk[:, : self.config.n_action_steps].unbind(dim=1))
        return self._action_queue.popleft()

    @torch.no_grad()
    @torch.compiler.disable(recursive=False)  # its calls compile, and none sees the delay
    def predict_action_chunk(
        self,
        batch: dict[str, Any],
        noise: Tensor | None = None,
        *,
        prev_chunk_left_over: Tensor | None = None,
        inference_delay: int | None = None,
        execution_horizon: int | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """The (B, chunk_size, A) plan for a preprocessed batch; its first row is the current step.

        With real-time chunking, it keeps the first `inference_delay` actions of `prev_chunk_left_over`
        and then fades to its own by `execution_horizon` (guided mode) or continues them (trained mode).
        """
        history = observation_history(batch, self.config, self.config.n_obs_steps)
        prefix = read_prefix(self.model, prev_chunk_left_over, inference_delay, execution_horizon)
        cond = self.model.encoder(history)
        return self._plan(history, cond, self._next_noise(cond, noise), prefix).actions

    def supports_rtc(self) -> bool:
        return True

    def chunk_inference_spec(self) -> Any:
        config = self.config
        if config.n_obs_steps != 1:
            raise ValueError(
                "Real-time chunking and the policy server send one frame, and this policy takes "
                f"{config.n_obs_steps}. Train with --policy.n_obs_steps=1, as the realtime.yaml recipe does."
            )
        return super().chunk_inference_spec()

    @torch.no_grad()
    def sample_actions(self, batch: dict[str, Any], noise: Tensor | None = None) -> Sample:
        """Like `predict_action_chunk`, with each row's NFE and sigma.

        Features are (B, n_obs_steps, ...), or (B, ...) for the first frame of an episode. The history
        that `select_action` keeps is neither read nor changed.
        """
        history = observation_history(batch, self.config, self.config.n_obs_steps)
        return self._plan(history, self.model.encoder(history), noise)

    def validate_chunk_input_features(self, features: tuple[Any, ...]) -> None:
        """With `resize_shape`, the policy server may send frames of any size."""
        cameras = self.config.image_features if self.config.resize_shape else {}
        super().validate_chunk_input_features(
            tuple(
                replace(f, shape=(*cameras[f.name].shape[1:], f.shape[-1])) if f.name in cameras else f
                for f in features
            )
        )

    @torch.compiler.disable
    def _next_noise(self, cond: Tensor, given: Tensor | None) -> Tensor | None:
        """Under the fork rule, noise like the last plan's, so that this plan stays on the same branch."""
        if given is not None or not isinstance(self.model.step_rule(), ForkRule):
            return given
        noise = torch.randn(len(cond), *self.model.chunk_shape, device=cond.device)
        if self._noise is not None and self._noise.shape == noise.shape:
            kept = noise_memory(self.config.n_action_steps, self.config.chunk_size)
            noise = kept * self._noise.to(noise.device) + (1 - kept**2) ** 0.5 * noise
        self._noise = noise
        return noise

    def _plan(
        self, history: dict[str, Tensor], cond: Tensor, noise: Tensor | None, prefix: Prefix | None = None
    ) -> Sample:
        shape = (len(cond), *self.model.chunk_shape)
        if noise is None:
            noise = torch.randn(shape, device=cond.device)
        elif noise.shape != shape:
            raise ValueError(f"noise has shape {tuple(noise.shape)}; this batch needs {shape}.")

        field: Field = self.model.field_with_forks
        if prefix is not None:
            field, cond = continue_prefix(self.model, history, cond, prefix)
        sample = solve(field, noise.to(cond.device), cond, self.model.step_rule())
        actions = self.model.action_frame.to_actions(sample.actions, history)
        require_finite_plan(history, actions)
        self.last_sample = replace(sample, actions=actions)
        return self.last_sample

    @torch.no_grad()
    def _warm_up(self) -> None:
        """Pay for allocation and kernel selection now, and not on the robot's first tick."""
        cond = self.model.encoder(self.model.blank_history())
        self.model.field(cond.new_zeros(1, *self.model.chunk_shape), cond.new_zeros(1), cond)
