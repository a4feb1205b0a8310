"""AdaFlow behind LeRobot's policy contract."""

import logging
from collections import deque
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from lerobot.distributed import is_main_process
from lerobot.policies import PreTrainedPolicy
from lerobot.policies.act.modeling_act import ACTTemporalEnsembler
from safetensors import SafetensorError
from torch import Tensor

from .checks.batch import action_targets, observation_history, require_finite_actions
from .configuration_adaflow import PACKAGE_NAME, AdaFlowConfig
from .flow import Field, Sample, solve_adaptive
from .networks import FlowModel
from .runtime import quantize_convolutions, tuned_kernels
from .runtime.chunking import Prefix, continue_prefix
from .training.from_diffusion import load_diffusion_weights

logger = logging.getLogger(__name__)

# Adam ignores a loss's scale. A small one keeps the logged total close to the velocity loss, and the
# head's gradient out of the norm if the user turns clipping on.
_VARIANCE_LOSS_WEIGHT = 1e-3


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
        if is_new and config.tasks is None and dataset_meta is not None:
            config.tasks = [str(task) for task in dataset_meta.tasks.index]
        self.model = FlowModel(config, download_weights=is_new and not config.diffusion_path)
        if is_new and config.diffusion_path:
            load_diffusion_weights(self.model, config.diffusion_path)
        self._warned_of_untrained_head = False
        self.reset()

    @classmethod
    def from_pretrained(
        cls, pretrained_name_or_path: str | Path, *, strict: bool = True, **kwargs: Any
    ) -> Self:
        """Load a checkpoint whole: unlike in LeRobot's default, a missing weight is an error."""
        policy = super().from_pretrained(
            pretrained_name_or_path, strict=strict, _from_checkpoint=True, **kwargs
        )
        if policy.config.inference_precision == "int8":
            quantize_convolutions(policy.model)
        policy._warm_up()
        return policy

    def _save_pretrained(self, save_directory: Path) -> None:
        if self.config.inference_precision != "fp32":
            raise ValueError("An int8 policy no longer has its weights. Load it in fp32 to save it.")
        super()._save_pretrained(save_directory)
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
        resnet = set(self.model.encoder.resnet_parameters())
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
        history = observation_history(batch, self.config, self.config.n_obs_steps)
        losses = self.model(history, *action_targets(batch, self.model.chunk_shape))

        stage = self.config.training_stage
        logged = {"velocity_loss": losses.velocity}
        loss = losses.velocity
        if stage != "velocity":
            loss = losses.variance if stage == "variance" else loss + _VARIANCE_LOSS_WEIGHT * losses.variance
            logged |= {"variance_loss": losses.variance, "sigma": losses.sigma, "eta": self.model.budget.eta}
        numbers = torch.stack([value.detach().mean() for value in logged.values()]).tolist()
        return loss.mean() if reduction == "mean" else loss, dict(zip(logged, numbers, strict=True))

    def reset(self) -> None:
        """Forget the episode so far."""
        self._frames: deque[dict[str, Tensor]] = deque(maxlen=self.config.n_obs_steps)
        self._action_queue: deque[Tensor] = deque()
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
        self._remember(observation_history(batch, self.config, n_steps=1))
        if not self._action_queue:
            history = {key: torch.cat([frame[key] for frame in self._frames], 1) for key in self._frames[0]}
            chunk = self._plan(history, noise).actions[:, self.config.action_lookahead :]
            if self._ensembler is not None:
                return self._ensembler.update(chunk)
            self._action_queue.extend(chunk[:, : self.config.n_action_steps].unbind(dim=1))
        return self._action_queue.popleft()

    @torch.no_grad()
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
        prefix = None
        if prev_chunk_left_over is not None:
            prefix = Prefix(prev_chunk_left_over, inference_delay or 0, execution_horizon)
        return self._plan(history, noise, prefix).actions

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
        return self._plan(observation_history(batch, self.config, self.config.n_obs_steps), noise)

    def _remember(self, frame: dict[str, Tensor]) -> None:
        frame = {key: value.clone() for key, value in frame.items()}  # drivers reuse their buffers
        if not self._frames:
            self._frames.extend([frame] * self.config.n_obs_steps)
        elif any(value.shape != self._frames[-1][key].shape for key, value in frame.items()):
            raise ValueError("The batch or image size changed within an episode. Call policy.reset() first.")
        self._frames.append(frame)

    def _plan(self, history: dict[str, Tensor], noise: Tensor | None, prefix: Prefix | None = None) -> Sample:
        cond = self.model.encoder(history)
        shape = (len(cond), *self.model.chunk_shape)
        if noise is None:
            noise = torch.randn(shape, device=cond.device)
        elif noise.shape != shape:
            raise ValueError(f"noise has shape {tuple(noise.shape)}; this batch needs {shape}.")

        field: Field = self.model.field
        if prefix is not None:
            field, cond = continue_prefix(self.model, history, cond, prefix)
        with self._kernels():
            sample = solve_adaptive(
                field, noise.to(cond.device), cond, self._eta(), self.config.num_inference_steps
            )
        actions = self.model.action_frame.to_actions(sample.actions, history)
        require_finite_actions(actions)
        self.last_sample = replace(sample, actions=actions)
        return self.last_sample

    def _kernels(self) -> AbstractContextManager[Any]:
        # Rerouting costs a little on every operation, which only fp32 convolutions earn back.
        applies = self.config.backbone == "unet" and self.config.inference_precision == "fp32"
        return tuned_kernels(self, self.model.velocity_updates) if applies else nullcontext()

    @torch.no_grad()
    def _warm_up(self) -> None:
        """Pay for allocation and kernel selection now, and not on the robot's first tick."""
        cond = self.model.encoder(self.model.blank_history())
        with self._kernels():
            self.model.field(cond.new_zeros(1, *self.model.chunk_shape), cond.new_zeros(1), cond)

    def _eta(self) -> float:
        """The eta to solve with; 0 gives fixed Euler steps."""
        if self.config.solver == "euler":
            return 0.0
        if not self.model.variance_updates:
            if not self._warned_of_untrained_head:
                logger.warning(
                    "The variance head is not trained for these weights, so AdaFlow takes %d fixed Euler "
                    "steps. Train it with --policy.path=<checkpoint> --policy.training_stage=variance.",
                    self.config.num_inference_steps,
                )
                self._warned_of_untrained_head = True
            return 0.0
        if self.config.eta is not None:
            return self.config.eta
        return self.model.budget.eta_for(self.config.target_nfe)
