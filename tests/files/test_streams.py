import numpy as np
import pytest

from lerobot_adaflow.files import streams


def test_parts_of_any_size_land_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "_SYNC_BYTES", 100_000)
    random = np.random.default_rng(0)
    parts = [random.bytes(size) for size in (3, *random.choice([1, 70_000], 100))]
    with streams.appending(tmp_path / "file") as append:
        for part in parts:
            append(memoryview(part))
    assert (tmp_path / "file").read_bytes() == b"".join(parts)


def test_a_write_that_fails_in_the_background_is_raised(tmp_path):
    with pytest.raises(BufferError), streams.appending(tmp_path / "file") as append:
        append(memoryview(bytes(200_000))[::2])
