"""The paper's 1D task: y = 0 for x <= 0, and y = +x or -x otherwise. It trains in about two minutes.

python examples/toy_1d.py outputs/toy.png
"""

import sys
from pathlib import Path

import torch
from diffusers import DDIMScheduler
from matplotlib.figure import Figure
from torch import Tensor, nn

from lerobot_adaflow.flow import interpolate, solve_adaptive, variance_loss, velocity_loss

ETA, MAX_STEPS = 0.1, 5
DIFFUSION = DDIMScheduler(
    100,
    beta_schedule="squaredcos_cap_v2",
    clip_sample=False,
    timestep_spacing="trailing",
    prediction_type="sample",
)


def demonstrations(count: int) -> tuple[Tensor, Tensor]:
    x = 10 * torch.rand(count) - 5
    return x, x.relu() * torch.randn(count).sign()


class Network(nn.Module):
    """(z, t, x) -> an output, and sigma from a head that doesn't disturb it."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *(m for n in (3, width, width, width) for m in (nn.Linear(n, width), nn.SiLU()))
        )
        self.output = nn.Linear(width, 1)
        self.head = nn.Sequential(
            nn.Linear(width + 3, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
        )

    def forward(self, z: Tensor, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        inputs = torch.stack([z, 4 * t - 2, x], dim=1)
        features = self.body(inputs)
        log_sigma = self.head(torch.cat([inputs, features.detach()], dim=1))
        return self.output(features).squeeze(1), log_sigma.squeeze(1).clamp(-7, 4).exp()


def flow_loss(network: Network, x: Tensor, y: Tensor, huber_delta: float | None) -> Tensor:
    t = (1.15 * torch.rand(len(x)) - 0.25).clamp(min=0)  # a fifth at t = 0, where every solve starts
    x_t, target = interpolate(torch.randn_like(y), y, t)
    velocity, sigma = network(x_t, t, x)
    residual = (target - velocity).view(-1, 1, 1)
    return (velocity_loss(residual, huber_delta=huber_delta) + variance_loss(residual, sigma.log())).mean()


def diffusion_loss(network: Network, x: Tensor, y: Tensor, huber_delta: None) -> Tensor:
    step = torch.randint(100, y.shape)
    return (network(DIFFUSION.add_noise(y, torch.randn_like(y), step), step / 100, x)[0] - y).square().mean()


def train(is_flow: bool = True, huber_delta: float | None = None, updates: int = 4000) -> Network:
    network, loss = Network(), flow_loss if is_flow else diffusion_loss
    optimizer = torch.optim.Adam(network.parameters(), 1e-2, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for _ in range(updates):
        optimizer.zero_grad()
        loss(network, *demonstrations(1000), huber_delta).backward()
        nn.utils.clip_grad_norm_(
            network.head.parameters(), 1
        )  # a surprise under a small sigma is a huge loss
        optimizer.step()
        schedule.step()
    return network.requires_grad_(False)


def measure(network: Network) -> dict[str, float]:
    clear, forked = -0.5 - 4.5 * torch.rand(5000), 1 + 4 * torch.rand(5000)
    on_clear, on_forked = (
        solve_adaptive(network, torch.randn(5000), x, ETA, MAX_STEPS) for x in (clear, forked)
    )
    return {
        "NFE for x < -0.5": on_clear.nfe.float().mean().item(),
        "NFE for x > 1": on_forked.nfe.float().mean().item(),
        "within 10% of a mode": ((on_forked.actions.abs() / forked - 1).abs() < 0.1).float().mean().item(),
        "share of the upper mode": (on_forked.actions > 0).float().mean().item(),
    }


def adaflow_path(network: Network, noise: Tensor, x: Tensor) -> list[tuple[float, float]]:
    path = []

    def field(z: Tensor, t: Tensor, cond: Tensor) -> tuple[Tensor, Tensor]:
        path.append((t.item(), z.item()))
        return network(z, t, cond)

    end = solve_adaptive(field, noise, x, ETA, MAX_STEPS).actions.item()
    return [*path, (1.0, end)]


def ddim_path(network: Network, z: Tensor, x: Tensor) -> list[tuple[float, float]]:
    DIFFUSION.set_timesteps(MAX_STEPS)
    path = [(0.0, z.item())]
    for done, step in enumerate(DIFFUSION.timesteps, start=1):
        z = DIFFUSION.step(network(z, step.view(1) / 100, x)[0], step, z).prev_sample
        path.append((done / MAX_STEPS, z.item()))
    return path


def draw(flow: Network, diffusion: Network) -> Figure:
    figure = Figure(figsize=(12, 6.2), layout="constrained")
    axes = figure.subplot_mosaic([["samples", "DDIM", "AdaFlow"], ["samples", "sigma", "nfe"]])
    x = torch.linspace(-5, 5, 4000)
    sample = solve_adaptive(flow, torch.randn_like(x), x, ETA, MAX_STEPS)
    dots = axes["samples"].scatter(
        x, sample.actions, c=sample.nfe, s=5, cmap="coolwarm", vmin=1, vmax=MAX_STEPS
    )
    axes["samples"].set(title="AdaFlow's samples", xlabel="observation x", ylabel="action y")
    figure.colorbar(dots, location="left", label="network evaluations (NFE)", ticks=range(1, MAX_STEPS + 1))

    for name, network, path in (("DDIM", diffusion, ddim_path), ("AdaFlow", flow, adaflow_path)):
        for value, colour, label in (
            (3.0, "firebrick", "x = 3: a fork"),
            (-3.0, "royalblue", "x = -3: clear"),
        ):
            for noise in torch.linspace(-1.5, 1.5, 6).split(1):
                (line,) = axes[name].plot(
                    *zip(*path(network, noise, torch.tensor([value])), strict=True), ".-", c=colour, lw=1
                )
            line.set_label(label)
        axes[name].set(
            title=f"{name}: one evaluation a segment", xlabel="from noise to action", ylim=(-3.6, 4.4)
        )
    axes["DDIM"].legend(loc="upper left", frameon=False, ncols=2, fontsize="small")

    axes["sigma"].plot(x, x.relu(), c="0.75", lw=5, label="exact")
    axes["sigma"].plot(x, flow(torch.zeros_like(x), torch.zeros_like(x), x)[1], c="k", label="predicted")
    axes["sigma"].set(title="sigma at t = 0", xlabel="observation x")
    axes["sigma"].legend(frameon=False)
    axes["nfe"].plot(x.view(50, -1).mean(1), sample.nfe.view(50, -1).float().mean(1), c="k", label="AdaFlow")
    axes["nfe"].axhline(MAX_STEPS, c="0.6", ls="--", label="DDIM")
    axes["nfe"].set(title="mean NFE", xlabel="observation x", ylim=(0, 5.5))
    axes["nfe"].legend(frameon=False, loc="center left")
    return figure


if __name__ == "__main__":
    torch.manual_seed(0)
    flow = train()
    for name, network in (("squared error", flow), ("pseudo-Huber", train(huber_delta=0.05))):
        print(f"{name}:", ", ".join(f"{key} {value:.3f}" for key, value in measure(network).items()))
    picture = Path(sys.argv[1] if len(sys.argv) > 1 else "outputs/toy.png")
    picture.parent.mkdir(parents=True, exist_ok=True)
    draw(flow, train(is_flow=False)).savefig(picture, dpi=85)
    print(f"Wrote {picture}")
