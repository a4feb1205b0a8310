"""Success and smoothness when each plan arrives some ticks late, with and without real-time chunking.

    python benchmarks/chunk_boundaries.py <checkpoint> <env type> --period 4

The delay is counted in ticks, not in seconds, so the result does not depend on the machine's speed.
"""

import argparse
from typing import Any

import torch
from lerobot.envs import make_env, make_env_config, make_env_pre_post_processors
from lerobot.policies.rtc.configuration_rtc import RTCConfig
from lerobot.scripts.lerobot_eval import rollout
from lerobot.utils.eval_stats import wilson_interval
from torch import Tensor, nn

from lerobot_adaflow import AdaFlowPolicy
from lerobot_adaflow.evaluation.checkpoints import LoadedPolicy, load_adaflow, load_config
from lerobot_adaflow.reports.tables import format_table


class LatePlanner(nn.Module):
    """Starts a plan every `period` ticks, and goes on with the old one for `delay` ticks.

    Like LeRobot's real-time chunking, it shows the policy only the current frame.
    """

    def __init__(self, policy: AdaFlowPolicy, period: int, delay: int, rtc: RTCConfig | None) -> None:
        super().__init__()
        self.policy, self.config = policy, policy.config
        self.period, self.delay, self.config.rtc_config = period, delay, rtc

    def reset(self) -> None:
        self.policy.reset()
        self.tick = 0
        self.nfe: dict[int, Tensor] = {}
        self.jumps: dict[int, Tensor] = {}

    def select_action(self, batch: dict[str, Any]) -> Tensor:
        if self.tick % self.period == 0:
            previous = self.running if self.tick and self.config.rtc_config else None
            self.coming = self.policy.predict_action_chunk(
                batch,
                prev_chunk_left_over=previous,
                inference_delay=self.delay,
            )
            self.nfe[self.tick] = self.policy.last_sample.nfe
        if self.tick == 0:
            self.running = self.coming
        elif self.tick % self.period == self.delay and self.tick >= self.period:
            self.jumps[self.tick] = (self.coming[:, self.delay] - self.running[:, 0]).norm(dim=1)
            self.running = self.coming[:, self.delay :]
        action, self.running = self.running[:, 0], self.running[:, 1:]
        self.tick += 1
        return action


def measure(
    loaded: LoadedPolicy, planner: LatePlanner, env: Any, env_config: Any, seeds: range
) -> dict[str, str]:
    torch.manual_seed(0)
    env_processors = make_env_pre_post_processors(env_config, loaded.policy.config)
    data = rollout(env, planner, *env_processors, loaded.preprocessor, loaded.postprocessor, list(seeds))
    running = ~data["done"]

    def while_running(by_tick: dict[int, Tensor]) -> float:
        return torch.cat([values[running[:, tick]] for tick, values in by_tick.items()]).float().mean().item()

    actions = loaded.preprocessor.steps[-1]._normalize_action(data["action"], inverse=False)
    bends = actions.diff(n=2, dim=1).norm(dim=2)
    wins = int(data["success"].any(dim=1).sum())
    return {
        "success": "{:.0%} ({:.0%} to {:.0%})".format(wins / len(seeds), *wilson_interval(wins, len(seeds))),
        "NFE": f"{while_running(planner.nfe):.2f}",
        "jump": f"{while_running(planner.jumps):.4f}",
        "bend at the boundary": f"{while_running({tick: bends[:, tick - 2] for tick in planner.jumps}):.4f}",
        "bend overall": f"{bends[running[:, 2:]].mean():.4f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("env")
    parser.add_argument("--period", type=int, required=True)
    parser.add_argument("--horizon", type=int, default=10, help="RTC's execution_horizon")
    parser.add_argument("--delay", type=int, default=3)
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--seed", type=int, default=100000)
    args = parser.parse_args()

    loaded, env_config = load_adaflow(load_config(args.checkpoint)), make_env_config(args.env)
    (env,) = next(iter(make_env(env_config, args.episodes).values())).values()
    cases = {"none": (0, None), f"{args.delay} ticks": (args.delay, None)}
    cases[f"{args.delay} ticks, guided"] = (args.delay, RTCConfig(execution_horizon=args.horizon))
    if loaded.policy.config.rtc_training_max_delay:
        cases[f"{args.delay} ticks, trained"] = (args.delay, RTCConfig(mode="trained"))
    seeds = range(args.seed, args.seed + args.episodes)
    rows = [
        {"delay": name}
        | measure(loaded, LatePlanner(loaded.policy, args.period, *case), env, env_config, seeds)
        for name, case in cases.items()
    ]
    print(format_table(rows))


if __name__ == "__main__":
    main()
