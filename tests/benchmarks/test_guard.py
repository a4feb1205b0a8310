import json

import pytest

from benchmarks import guard


def test_a_clear_fall_fails_the_guard_and_chance_does_not(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(guard, "ACCEPTED", accepted := tmp_path / "accepted.json")
    accepted.write_text("{}")

    def run(successes, *flags):
        (folder := tmp_path / str(successes) / "pusht").mkdir(parents=True)
        (folder / "result.json").write_text(json.dumps([successes, 100]))
        guard.main(["--tasks", "pusht", f"--pusht={tmp_path}", f"--output_dir={folder.parent}", *flags])

    run(75, "--accept")
    run(68)
    with pytest.raises(SystemExit, match="below the accepted figure: pusht"):
        run(50)
    assert "FELL" in capsys.readouterr().out and json.loads(accepted.read_text()) == {"pusht": [75, 100]}
