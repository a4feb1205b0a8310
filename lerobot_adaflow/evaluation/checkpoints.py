"""Loading a checkpoint of any LeRobot policy type, with its processors."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lerobot.configs import PreTrainedConfig
from lerobot.policies import PreTrainedPolicy, get_policy_class, make_pre_post_processors
from lerobot.policies.factory import has_peft_adapter_config
from lerobot.processor import PolicyProcessorPipeline

from ..configuration_adaflow import AdaFlowConfig


@dataclass(frozen=True)
class LoadedPolicy:
    policy: PreTrainedPolicy
    preprocessor: PolicyProcessorPipeline
    postprocessor: PolicyProcessorPipeline


def load_config(path: str, overrides: Sequence[str] = ()) -> PreTrainedConfig:
    """The config at a folder or Hub id, with overrides such as `--eta=0.5`."""
    folder = Path(path)
    is_local = folder.exists() or path.startswith(".") or folder.is_absolute() or path.count("/") != 1
    if is_local and not (folder / "config.json").is_file():
        raise FileNotFoundError(
            f"{path} holds no config.json. Point --policy.path at a checkpoint, such as "
            "<training output>/checkpoints/last/pretrained_model."
        )
    return PreTrainedConfig.from_pretrained(path, cli_overrides=list(overrides))


def load_policy(config: PreTrainedConfig, rename_map: dict[str, str] | None = None) -> LoadedPolicy:
    """The policy behind a config from `load_config`, in eval mode."""
    if config.use_peft and has_peft_adapter_config(config.pretrained_path, config.pretrained_revision):
        raise ValueError(
            f"{config.pretrained_path} is a PEFT adapter, and this command needs a whole policy. Fine-tune "
            "without the --peft flags, or run the adapter with lerobot-eval or lerobot-rollout."
        )
    policy = get_policy_class(config.type).from_pretrained(config.pretrained_path, config=config)
    overrides: dict[str, dict] = {"device_processor": {"device": config.device}}
    if rename_map:
        overrides["rename_observations_processor"] = {"rename_map": rename_map}
    processors = make_pre_post_processors(config, config.pretrained_path, preprocessor_overrides=overrides)
    return LoadedPolicy(policy, *processors)


def load_adaflow(config: PreTrainedConfig, rename_map: dict[str, str] | None = None) -> LoadedPolicy:
    if not isinstance(config, AdaFlowConfig):
        raise ValueError(
            f"{config.pretrained_path} is a {config.type} policy, and this needs an adaflow one."
        )
    return load_policy(config, rename_map)


def load_with_trained_head(
    config: PreTrainedConfig, rename_map: dict[str, str] | None = None
) -> LoadedPolicy:
    """An AdaFlow policy whose sigma means something."""
    loaded = load_adaflow(config, rename_map)
    if not loaded.policy.model.variance_updates:
        raise ValueError(
            f"The variance head of {config.pretrained_path} is not trained. First run lerobot-train with "
            f"--policy.path={config.pretrained_path} --policy.training_stage=variance."
        )
    return loaded
