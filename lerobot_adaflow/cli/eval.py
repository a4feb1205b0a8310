"""Run checkpoints of any LeRobot policy type on the same seeds, and report success against compute.

It also takes lerobot-eval's --env.* flags (--env.type is required), and --policy.* flags for every
checkpoint.
"""

import argparse
import itertools
from dataclasses import fields
from datetime import datetime
from pathlib import Path

import torch
from lerobot.configs import PreTrainedConfig
from lerobot.envs import close_envs, make_env

from ..evaluation.checkpoints import load_config, load_policy
from ..evaluation.rollouts import evaluate
from ..files.atomic import new_directory, require_new
from ..reports.evaluation import table_rows, write_report
from ..reports.tables import format_table
from .flags import add_output_flag, json_object, parse_env, parse_with_overrides, positive_integer

Setting = dict[str, str]


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("--policy.path", dest="paths", action="append", required=True, help="repeatable")
    parser.add_argument("--name", dest="names", action="append", help="one for each --policy.path")
    parser.add_argument(
        "--sweep",
        dest="sweeps",
        action="append",
        type=_sweep,
        default=[],
        help="more rows for each checkpoint that has these fields, such as 'eta=0.5,1' or "
        "'solver=euler num_inference_steps=1,2,5'; repeatable",
    )
    parser.add_argument("--eval.n_episodes", dest="n_episodes", type=positive_integer, default=50)
    parser.add_argument("--eval.batch_size", dest="batch_size", type=positive_integer, default=50)
    parser.add_argument("--eval.max_episode_steps", dest="max_episode_steps", type=positive_integer)
    parser.add_argument("--eval.use_async_envs", dest="use_async", choices=("true", "false"), default="false")
    parser.add_argument("--seed", type=int, default=1000, help="of the first episode; default: %(default)s")
    parser.add_argument("--rename_map", type=json_object)
    add_output_flag(parser, required=False)
    args, overrides = parse_with_overrides(parser, argv, "policy", "env")
    env_config = parse_env(parser, overrides["env"])
    output_dir = args.output_dir or Path(f"outputs/eval/{datetime.now():%Y-%m-%d/%H-%M-%S}_report")
    require_new(output_dir)

    # Every config is checked before the first episode runs.
    rows = _rows(args.paths, args.names, args.sweeps, overrides["policy"])
    seeds = range(args.seed, args.seed + args.n_episodes)
    setup = {
        "environment": f"{env_config.type} ({env_config.task})",
        "first_seed": seeds[0],
        "last_seed": seeds[-1],
        "threads": torch.get_num_threads(),
        "arguments": argv,
    }

    suites = make_env(env_config, min(args.batch_size, args.n_episodes), args.use_async == "true")
    envs = [env for tasks in suites.values() for env in tasks.values()]
    results = []
    try:
        for name, config in rows:
            print(f"Evaluating {name}")
            loaded = load_policy(config, args.rename_map)
            results.append(evaluate(name, loaded, env_config, envs, seeds, args.max_episode_steps))
    finally:
        close_envs(suites)
        if results:  # a later row's failure, or Ctrl-C, doesn't lose the finished ones
            print(format_table(table_rows(results)))
            with new_directory(output_dir) as folder:
                write_report(
                    folder,
                    results,
                    {**setup, "complete": len(results) == len(rows)},
                    getattr(env_config, "course", None),
                )
            print(f"Wrote {len(results)} of {len(rows)} rows to {output_dir}/report.json and report.html")


def _sweep(text: str) -> list[Setting]:
    """'a=1,2 b=3' -> [{a: 1, b: 3}, {a: 2, b: 3}]."""
    terms = [term.partition("=") for term in text.split()]
    if not terms or not all(name and all(values.split(",")) for name, _, values in terms):
        raise argparse.ArgumentTypeError(f"expected 'field=value,value ...', got {text!r}")
    choices = [[(name, value) for value in values.split(",")] for name, _, values in terms]
    return [dict(setting) for setting in itertools.product(*choices)]


def _rows(
    paths: list[str], names: list[str] | None, sweeps: list[list[Setting]], overrides: list[str]
) -> list[tuple[str, PreTrainedConfig]]:
    """Each checkpoint as it is, then at each swept setting that its policy type has."""
    configs = [load_config(path, overrides) for path in paths]
    if names is None:
        types = [config.type for config in configs]
        names = types if len(set(types)) == len(types) else paths
    if len(names) != len(paths):
        raise ValueError(f"Got {len(names)} --name and {len(paths)} --policy.path. Name all or none.")

    settings = [setting for sweep in sweeps for setting in sweep]
    for setting in settings:
        if not any(_applies(setting, config) for config in configs):
            raise ValueError(f"No checkpoint has the config fields {list(setting)}. Check --sweep.")

    rows = []
    for name, path, config in zip(names, paths, configs, strict=True):
        rows.append((name, config))
        for setting in settings:
            if _applies(setting, config):
                terms = [f"{key}={value}" for key, value in setting.items()]
                swept = load_config(path, overrides + [f"--{term}" for term in terms])
                rows.append((" ".join([name, *terms]), swept))
    return rows


def _applies(setting: Setting, config: PreTrainedConfig) -> bool:
    return setting.keys() <= {field.name for field in fields(config)}
