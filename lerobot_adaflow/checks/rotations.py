"""The `rotations` field: for each feature, groups of columns that hold one rotation each.

The network sees a rotation in a form that has no jumps, and is wider. The form's first numbers take the
group's own columns and the rest go after the feature's last, so every other column keeps its place.
"""

from dataclasses import replace

from lerobot.configs import PolicyFeature

Groups = list[list[int]]

# An angle becomes a cosine and a sine. A rotation vector or a quaternion becomes two rows of its matrix.
_FORM_WIDTHS = {1: 2, 3: 6, 4: 6}


def check_rotations(rotations: dict[str, Groups] | None, features: dict[str, PolicyFeature]) -> None:
    """`features` are the low-dimensional inputs and the action, in the robot's shapes."""
    for key, groups in (rotations or {}).items():
        if key not in features or len(features[key].shape) != 1:
            vectors = [name for name, feature in features.items() if len(feature.shape) == 1]
            raise ValueError(f"rotations has '{key}'. The vectors of this policy are {vectors}.")
        columns, (width,) = [column for group in groups for column in group], features[key].shape
        is_inside = len(set(columns) & set(range(width))) == len(columns)
        if not is_inside or any(len(group) not in _FORM_WIDTHS for group in groups):
            raise ValueError(
                f"rotations has {groups} for '{key}'. Give each rotation its own columns, from 0 to "
                f"{width - 1}: four for a quaternion, three for a rotation vector, or one for an angle."
            )


def form_columns(groups: Groups, width: int) -> Groups:
    """Where the network finds each rotation, in a feature that has `width` columns on the robot."""
    places = []
    for group in groups:
        added = _FORM_WIDTHS[len(group)] - len(group)
        places.append([*group, *range(width, width + added)])
        width += added
    return places


def source_columns(groups: Groups | None, width: int) -> list[int]:
    """For each of the network's columns, the robot's column that it belongs to."""
    added = [group[0] for group in groups or [] for _ in range(_FORM_WIDTHS[len(group)] - len(group))]
    return [*range(width), *added]


def widened(feature: PolicyFeature, groups: Groups | None) -> PolicyFeature:
    """`feature` as the network sees it."""
    return replace(feature, shape=(len(source_columns(groups, feature.shape[0])),)) if groups else feature
