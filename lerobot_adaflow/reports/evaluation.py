"""`report.json` and a self-contained `report.html`."""

import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from ..envs.courses import Course
from ..evaluation.rollouts import Result
from .courses import NFE_COLOURS, draw_course, draw_trails
from .pages import data_uri, write_page

REPORT_FORMAT_VERSION = 1
_MARKERS = "osD^v"


def table_rows(results: list[Result]) -> list[dict[str, str]]:
    return [
        {
            "name": result.name,
            "success": f"{result.success:.1%}",
            "95% interval": "{:.1%} to {:.1%}".format(*result.success_ci95),
            "score": f"{result.score:.3f}",
            **(
                {}
                if result.routes is None
                else {"routes": str(result.routes), "entropy": f"{result.route_entropy:.2f}"}
            ),
            "mean NFE": f"{result.mean_nfe:.2f}",
            "NFE a tick": f"{result.evaluations_per_tick:.2f}",
            "median ms": f"{result.latency.median_ms:.2f}",
            "p99 ms": f"{result.latency.p99_ms:.2f}",
        }
        for result in results
    ]


def write_report(
    folder: Path, results: list[Result], setup: dict[str, Any], course: Course | None = None
) -> None:
    report = {"format_version": REPORT_FORMAT_VERSION, "setup": setup, "results": list(map(asdict, results))}
    (folder / "report.json").write_text(json.dumps(report, indent=1), encoding="utf-8")

    write_page(
        folder / "report.html",
        setup=setup,
        results=results,
        rows=table_rows(results),
        plot=_success_plot(results),
        course=course,
        nfe_colours=NFE_COLOURS,
        paths=[_paths_plot(result, course) for result in results] if course else [],
    )


def _paths_plot(result: Result, course: Course) -> str:
    figure = Figure(figsize=(3.2, 4), layout="constrained")
    axes = figure.subplots()
    draw_course(axes, course)
    draw_trails(axes, result.episodes)
    figure.savefig(png := io.BytesIO(), format="png", dpi=130)
    return data_uri("image/png", png.getvalue())


def _success_plot(results: list[Result]) -> str:
    """Success against NFE, as a data URI."""
    figure = Figure(figsize=(9, max(4, 0.25 * len(results))), layout="constrained")
    axes = figure.subplots()
    points: list[Any] = [
        axes.errorbar(
            result.mean_nfe,
            result.success,
            yerr=[[abs(bound - result.success)] for bound in result.success_ci95],
            marker=_MARKERS[number % len(_MARKERS)],
            color=colormaps["tab10"]((number + number // 10) % 10),
            capsize=3,
        )
        for number, result in enumerate(results)
    ]
    most = max(result.mean_nfe for result in results)
    axes.set(xscale="log", xlim=(0.85, max(2.2, 1.3 * most)), ylim=(-0.02, 1.02))
    axes.set(xlabel="mean network evaluations a chunk (NFE)", ylabel="success, with its 95% interval")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    # Long names keep their end, where paths and settings differ.
    labels = [name if len(name := result.name) <= 48 else f"...{name[-45:]}" for result in results]
    legend = figure.legend(points, labels, loc="outside right upper", frameon=False, fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)

    svg = io.BytesIO()
    figure.savefig(svg, format="svg")
    return data_uri("image/svg+xml", svg.getvalue())
