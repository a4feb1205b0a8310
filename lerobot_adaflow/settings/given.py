"""Telling a value that someone chose from a default that happens to equal it."""

from typing import Any, Self


class RemembersGivenFields:
    """For a dataclass. A field is given if it was passed to the constructor or assigned afterwards."""

    _given: frozenset[str]
    _is_built = False

    def __new__(cls, *values: Any, **named: Any) -> Self:
        self = super().__new__(cls)
        fields = cls.__dataclass_fields__  # type: ignore[attr-defined]
        positional = [name for name, field in fields.items() if not field.kw_only]
        self._given = frozenset([*positional[: len(values)], *named])
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_built:
            super().__setattr__("_given", self._given | {name})
        super().__setattr__(name, value)

    def is_given(self, name: str) -> bool:
        return name in self._given

    def fill(self, **values: Any) -> dict[str, Any]:
        """Set those of the fields that are not given, and return them."""
        filled = {name: value for name, value in values.items() if not self.is_given(name)}
        for name, value in filled.items():
            setattr(self, name, value)
        return filled
