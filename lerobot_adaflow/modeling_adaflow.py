"""AdaFlow behind LeRobot's policy contract."""

import logging
from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, NoReturn, Self

import torch
from lerobot.distributed import is_main_process
from lerobot.policies import PreTrainedPolicy
from lerobot.policies.act.modeling_act import ACTTemporalEnsembler
from lerobot.utils.constants import OBS_STATE
from safetensors import SafetensorError
from torch import Tensor

from .checks.batch import observation_history, read_if_finite, require_finite_plan
from .checks.robot import check_queue_threshold, check_rate, task_key
from .configuration_adaflow import PACKAGE_NAME, AdaFlowConfig
from .data.recording import Recording
from .files.sources import source_name
from .flow import Field, Sample
from .flow.solver import solve
from .flow.steps import ForkRule, noise_memory
from .host import caller
from .legacy.formats import require_no_retired
from .legacy.networks import model_class
from .networks.encoder import Sight
from .processing.normalizer import READING
from .runtime.chunking import Prefix, chunk_spec, continue_prefix, read_prefix
from .runtime.engine import start_engine, stop_engine
from .runtime.history import History
from .runtime.memory import reuse_freed_memory
from .runtime.supervision import Supervision
from .runtime.warm_up import warm_up
from .settings.given import adopt
from .training import fine_tuning
from .training.batch_norm import AveragedStatistics
from .training.dataset import TrainingData
from .training.from_diffusion import load_diffusion_weights
from .training.preparation import limit_threads, prepare_new
from .training.provenance import is_from
from .training.step import Lookups, batch_loss, look_up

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
    progress: Tensor  # (B,) the share of the task that was done at the last plan
    _recording_to_verify: Recording | None

    def __init__(
        self,
        config: AdaFlowConfig,
        *,
        dataset_meta: Any = None,
        _from_checkpoint: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(config)
        require_no_retired(config)
        is_new = not _from_checkpoint and config.pretrained_path is None
        if config.inference_precision != "fp32" and (is_new or dataset_meta is not None):
            raise ValueError("inference_precision is for running a checkpoint. Train with fp32.")
        data = None if dataset_meta is None or _from_checkpoint else TrainingData.find(dataset_meta)
        recording = None
        if data is not None and is_new:
            recording = prepare_new(config, data)
        elif data is not None:  # a sharded run resumes, and loads its weights later
            fine_tuning.reopen(config, config, data)
            recording = fine_tuning.as_trained(config, data)
        config.validate_features()
        limit_threads(config)
        reuse_freed_memory()
        self.model = model_class(config)(config, download_weights=is_new and not config.diffusion_path)
        for camera in self.model.encoder.frozen().values():  # so that a checkpoint loads with no network
            adopt(config, {"vision_architecture": camera.trunk.architecture})
        if is_new and config.diffusion_path:
            load_diffusion_weights(self.model, config.diffusion_path)
        self._lookups = Lookups()
        self._knows_dataset, self._recording_to_verify = False, None
        if data is not None:
            self._train_on(recording)
        self._averaged = AveragedStatistics(self.model)
        self.reset()

    @classmethod
    def from_pretrained(
        cls, pretrained_name_or_path: str | Path, *, strict: bool = True, **kwargs: Any
    ) -> Self:
        """Load a checkpoint whole: unlike in LeRobot's default, a missing weight is an error."""
        pretrained_name_or_path = source_name(pretrained_name_or_path)
        config, meta = kwargs.get("config"), kwargs.get("dataset_meta")
        data = None if meta is None else TrainingData.find(meta)
        if config is not None:
            stored = fine_tuning.stored_config(pretrained_name_or_path, kwargs.get("revision"))
            if stored is not None:
                fine_tuning.inherit(config, stored)
            if data is not None:
                fine_tuning.reopen(config, stored or config, data)
        policy = super().from_pretrained(
            pretrained_name_or_path, strict=strict, _from_checkpoint=True, **kwargs
        )
        if config is None and data is not None:
            fine_tuning.reopen(policy.config, policy.config, data)
        config = policy.config
        config.pretrained_path = config.pretrained_path or Path(pretrained_name_or_path)
        if data is not None:
            policy._train_on(fine_tuning.adapt(policy.model, data))
        else:
            _check_deployment(config)
            start_engine(policy.model)
        warm_up(policy.model)
        return policy

    def _train_on(self, recording: Recording | None) -> None:
        self._lookups = look_up(self.model, recording)
        self._knows_dataset = True
        # `lerobot-train` draws every batch from this dataset. Another loop may not.
        self._recording_to_verify = None if caller.training(self.config) else recording

    def wrap_with_peft(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(fine_tuning.NO_PEFT)

    def _save_pretrained(self, save_directory: Path) -> None:
        is_refitted = self._averaged.refit_if_averaged()
        super()._save_pretrained(save_directory)
        self._averaged.note_save()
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
        loss, logged = batch_loss(self.model, self._vetted(batch), self._lookups, self._averaged)
        return loss.mean() if reduction == "mean" else loss, logged

    def _vetted(self, batch: dict[str, Any]) -> dict[str, Any]:
        """A training batch that keeps its `index` only if that is a place in the known dataset."""
        config, known = self.config, self._recording_to_verify
        if self.training:
            self._refuse_left_out_tasks(batch)
        elif config.left_out_tasks and config.tasks and isinstance(tasks := batch.get("task"), list):
            # Held-out episodes may show a task that no trained one does. Their loss is still wanted.
            batch = batch | {"task": [config.tasks[0] if self._is_left_out(task) else task for task in tasks]}
        if "index" not in batch:
            return batch
        if not self._knows_dataset:
            warning = (
                "This policy was built without its dataset, so it handles no pauses, learns no new tasks "
                "and derives no settings. Pass dataset_meta=dataset.meta when you build or load it."
            )
        elif known is None or is_from(known, batch, self.model.chunk_shape):
            return batch
        else:
            warning = (
                "A batch holds frames that are not in the dataset of dataset_meta. Such batches are learned "
                "as they are, and their pauses count in full. To train on several datasets, merge them with "
                "`lerobot-edit-dataset --operation.type=merge`."
            )
        if self.training:
            self.model.warn_once("dataset", warning)
        return {key: value for key, value in batch.items() if key != "index"}

    def _is_left_out(self, task: str) -> bool:
        return task_key(task) in map(task_key, self.config.left_out_tasks)

    def _refuse_left_out_tasks(self, batch: dict[str, Any]) -> None:
        """A policy of one task ignores the wording, but it must not pass for another task of its dataset."""
        tasks = batch.get("task") if self.config.left_out_tasks and not self.config.is_multi_task else None
        for task in filter(self._is_left_out, [tasks] if isinstance(tasks, str) else tasks or []):
            raise ValueError(
                f"Unknown task {task!r}: its episodes were left out of training. This policy knows only "
                f"{self.config.tasks}."
            )

    def update(self) -> None:
        """`lerobot-train` calls this after each optimiser step."""
        self._averaged.note_update()
        caller.note_update()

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
        self._sight = Sight({}, {}, None)  # at the last plan
        self._ensembler = None
        if self.config.temporal_ensemble_coeff is not None:
            self._ensembler = ACTTemporalEnsembler(
                self.config.temporal_ensemble_coeff, self.config.chunk_size - self.config.action_lookahead
            )
        self._supervision, self._ticks_run = Supervision(), 0
        self.last_sample, self.progress = None, torch.zeros(1)

    @property
    def is_done(self) -> Tensor:
        """(B,) whether each robot has finished the task, until its scene is set anew."""
        done = [supervisor.is_done for supervisor in self._supervision.supervisors]
        return torch.tensor(done or [False] * len(self.progress), device=self.progress.device)

    @property
    def tries(self) -> Tensor:
        """(B,) which try at the task each robot is on, from 1."""
        tries = [supervisor.tries for supervisor in self._supervision.supervisors]
        return torch.tensor(tries or [1] * len(self.progress), device=self.progress.device)

    def drop_queued_actions(self) -> None:
        super().drop_queued_actions()
        if self._ensembler is not None:
            self._ensembler.reset()

    @torch.no_grad()
    def select_action(self, batch: dict[str, Any], noise: Tensor | None = None, **kwargs: Any) -> Tensor:
        """The (B, A) action for this tick. The network runs only when the last plan is used up."""
        self._refuse_left_out_tasks(batch)
        frame, ticks_to_plan = observation_history(batch, self.config, n_steps=1), len(self._action_queue)
        history = self._history.then(frame, ticks_to_plan)
        if self._action_queue:
            read_if_finite(history.in_use(frame, ticks_to_plan))
            self._history = history
        else:
            inputs, sight = history.gather()
            if reading := batch.get(READING):
                ran, self._ticks_run = self._ticks_run, 0
                inputs = self._supervision.prepare(reading, inputs, ran, self.config.max_retries, False)
            chunk = self._next_plan(inputs, sight, noise)[:, self.config.action_lookahead :]
            self._history = history  # only now, so that a refused frame is forgotten
            if self._ensembler is not None:
                chunk = self._ensembler.update(chunk).unsqueeze(1)
            if reading:
                chunk = self._supervision.review(
                    reading, self.progress, self.looks_done, chunk, 0, self.config.n_action_steps
                )
            self._action_queue.extend(chunk[:, : self.config.n_action_steps].unbind(dim=1))
        self._ticks_run += 1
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
        self._refuse_left_out_tasks(batch)
        history = observation_history(batch, self.config, self.config.n_obs_steps)
        prefix = read_prefix(self.model, prev_chunk_left_over, inference_delay, execution_horizon)
        if not (reading := batch.get(READING)):
            return self._next_plan(history, None, noise, prefix)
        ran = self._supervision.ticks_before(prev_chunk_left_over, self.config.n_action_steps)
        is_one_frame = OBS_STATE in history and history[OBS_STATE].stride(1) == 0
        history = self._supervision.prepare(reading, history, ran, self.config.max_retries, is_one_frame)
        chunk = self._next_plan(history, None, noise, prefix)
        return self._supervision.review(reading, self.progress, self.looks_done, chunk, inference_delay or 0)

    def supports_rtc(self) -> bool:
        return True

    def chunk_inference_spec(self) -> Any:
        return chunk_spec(self.config)

    @torch.no_grad()
    def sample_actions(self, batch: dict[str, Any], noise: Tensor | None = None) -> Sample:
        """Like `predict_action_chunk`, with each row's NFE and sigma.

        Features are (B, n_obs_steps, ...), or (B, ...) for the first frame of an episode. The history
        that `select_action` keeps is neither read nor changed.
        """
        self._refuse_left_out_tasks(batch)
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

    def _next_plan(
        self,
        history: dict[str, Tensor],
        sight: Sight | None,
        noise: Tensor | None,
        prefix: Prefix | None = None,
    ) -> Tensor:
        sight = sight or self.model.encoder.look(history)
        cond = self.model.encoder(history, sight.keypoints)
        actions = self._plan(history, cond, self._next_noise(cond, noise), prefix).actions
        self.progress = self.model.progress(history, cond).clamp(0, 1)
        self._sight = sight
        return actions

    def looks_done(self, row: int) -> bool:
        """Whether this robot's scene, at the last plan, was as the demonstrations left it."""
        return bool(self.model.looks_done(self._sight, row))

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


def _check_deployment(config: AdaFlowConfig) -> None:
    """Compare a checkpoint with the rollout or the server that is loading it, if one is."""
    if config.fps:
        logger.info("This policy was trained at %g Hz, and should run at that rate.", config.fps)
    rate = f"{config.fps or 0:g}"
    if (rollout := caller.rollout()) is not None:
        check_rate(
            config.fps,
            rollout.fps,
            "the rollout",
            f"Pass --fps={rate}. If you mean that, pass --policy.fps={rollout.fps:g}.",
        )
        if rollout.inference.type == "rtc":
            check_queue_threshold(rollout.inference.queue_threshold, config.chunk_size, config.n_action_steps)
    if (server := caller.server()) is not None:
        check_rate(
            config.fps, server.execution.action_fps, "the server", f"Pass --execution.action_fps={rate}."
        )
