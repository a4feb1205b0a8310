"""The one function that settles a new policy's settings."""

from typing import Any

from .cameras import for_cameras
from .facts import Facts
from .given import Settings
from .rules import for_data, for_run, without_data


def derive(facts: Facts, asked: Settings) -> dict[str, Any]:
    """A value for each field that the user left open. It reads nothing else, and changes nothing."""
    settings = without_data(asked).fill(
        fps=facts.fps,
        tasks=list(facts.tasks),
        rotations=dict(facts.rotations),
        depth_unit=facts.depth_unit,
        use_relative_actions=False if facts.state_has_other_joints else None,  # None goes by the shapes
        use_fitted_anchor=not asked.is_given("use_relative_actions"),
    )
    if facts.cameras:
        settings = settings.fix(**for_cameras(facts, settings, for_data(facts, settings)))
    settings = for_run(facts.run, for_data(facts, settings))
    return {name: value for name, value in settings.values.items() if name in asked.open}
