"""Telling a value that someone chose from one that was left to AdaFlow, even where the two are equal."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import MISSING, dataclass, fields, replace
from typing import Any, Self

import draccus

# For these, null asks for the derived value.
_NULL_IS_OPEN = ("tasks", "rotations", "optimizer_lr", "fps", "depth_unit")


class _Open:
    """A field's default, which marks it as not given. Assigning to the field later gives it."""

    def __init__(self, default: Any) -> None:
        self.default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, config: Any, value: Any) -> None:
        vars(config)[self.name] = value
        if "derived" in vars(config):
            config.derived = {name: was for name, was in config.derived.items() if name != self.name}

    def __repr__(self) -> str:
        return repr(self.default)


def open_field(default: Any) -> Any:
    """Declares a field that a rule may set, unless the user has."""
    return _Open(default)


@dataclass(frozen=True)
class Settings:
    """A config's fields as a value. They read as attributes."""

    values: Mapping[str, Any]
    open: frozenset[str]

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["values"][name]
        except KeyError:
            raise AttributeError(name) from None

    def is_given(self, name: str) -> bool:
        return name not in self.open

    def fill(self, **values: Any) -> Self:
        """With these values in the fields that are open."""
        return replace(self, values={**self.values, **{n: v for n, v in values.items() if n in self.open}})

    def fix(self, **values: Any) -> Self:
        """Like `fill`, and no later `fill` changes them."""
        return replace(self.fill(**values), open=self.open - values.keys())


def open_names(config: Any) -> frozenset[str]:
    """A value that differs from its record was changed since, in a file or by a flag."""
    recorded = (name for name, was in config.derived.items() if hasattr(config, name))
    same = {name for name in recorded if draccus.encode(getattr(config, name)) == config.derived[name]}
    return frozenset(same | {name for name in _NULL_IS_OPEN if getattr(config, name) is None})


def asked_of(config: Any, flags: frozenset[str] = frozenset()) -> Settings:
    """What the user set, and the default of each other field. `flags` are set, whatever their values."""
    given = {name for name in flags if getattr(config, name, None) is not None or name not in _NULL_IS_OPEN}
    plain = {f.name: f.default for f in fields(config) if f.default is not MISSING}
    defaults = {name: deepcopy(own.default) if isinstance(own, _Open) else own for name, own in plain.items()}
    values = {f.name: getattr(config, f.name) for f in fields(config)}
    return Settings(values, (open_names(config) - given) & defaults.keys()).fill(**defaults)


def adopt(config: Any, values: Mapping[str, Any]) -> None:
    """Write values into a config, and record that they were not the user's."""
    vars(config).update(values)
    config.derived = config.derived | {name: draccus.encode(value) for name, value in values.items()}


def adopt_defaults(config: Any) -> frozenset[str]:
    """Give each field that the constructor was not passed its default, and return their names."""
    left = {name: deepcopy(value.default) for name, value in vars(config).items() if isinstance(value, _Open)}
    adopt(config, left)
    return frozenset(left)
