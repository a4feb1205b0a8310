"""A batch as the items that a loader expects. Splitting and stacking it would cost more than reading it."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch.utils.data import default_collate
from torch.utils.data._utils.collate import default_collate_fn_map


class _Row(Mapping[str, Any]):
    def __init__(self, batch: dict[str, Any], place: int, size: int) -> None:
        self.batch, self.place, self.size = batch, place, size

    def __getitem__(self, key: str) -> Any:
        return self.batch[key][self.place]

    def __iter__(self) -> Iterator[str]:
        return iter(self.batch)

    def __len__(self) -> int:
        return len(self.batch)


def rows_of(batch: dict[str, Any], size: int) -> list[Any]:
    return [_Row(batch, place, size) for place in range(size)]


def _collate(rows: list[_Row], **_: Any) -> Any:
    first = rows[0]
    is_whole = len(rows) == first.size and all(
        r.batch is first.batch and r.place == n for n, r in enumerate(rows)
    )
    return dict(first.batch) if is_whole else default_collate([dict(row) for row in rows])


default_collate_fn_map[_Row] = _collate  # torch's documented way to add a type
