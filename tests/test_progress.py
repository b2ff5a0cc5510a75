import sys
from types import SimpleNamespace

import pytest

from diffoid import _progress
from diffoid._progress import Bar, free_memory, require_memory, track


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(_progress, "time", clock)
    return clock


def test_a_log_gets_one_line_for_a_short_stage(clock, capsys):
    for _ in track(range(100), "tuning"):
        clock.now += 0.1
    assert capsys.readouterr().err == "tuning: took 10 s\n"


def test_a_long_stage_says_early_how_long_it_will_take(clock, capsys):
    with Bar("training", 6, done=1) as bar:
        clock.now += 6
        bar.advance(0.05)
        assert capsys.readouterr().err == "training: expected to take up to 10 min\n"
        clock.now += 600
        bar.advance(4.95)
    assert capsys.readouterr().err == ""


def test_nothing_is_said_without_a_label_or_by_other_processes(capsys, monkeypatch):
    assert list(track([1, 2], None)) == [1, 2]
    monkeypatch.setenv("RANK", "1")
    assert list(track([1, 2], "tuning")) == [1, 2]
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with Bar("tuning", 2) as bar:
        bar.advance(note="best 1.2")
    assert "\rtuning:   0%|" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "root", "limit", "used", "cache"),
    [
        ("0::/a/b", "", "max", "current", "inactive_file"),
        ("4:memory:/a/b", "memory", "limit_in_bytes", "usage_in_bytes", "total_inactive_file"),
    ],
)
def test_a_containers_limit_counts(line, root, limit, used, cache, tmp_path, monkeypatch):
    for group, most in (("a", 300_000_000), ("a/b", "max")):
        folder = tmp_path / root / group
        folder.mkdir(parents=True)
        (folder / f"memory.{limit}").write_text(f"{most}\n")
        (folder / f"memory.{used}").write_text("250000000\n")
        (folder / "memory.stat").write_text(f"anon 5\n{cache} 50000000\n")
    (tmp_path / "own").write_text(f"5:cpu:/\n{line}\n")
    monkeypatch.setattr(_progress, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_progress, "_OWN_CGROUPS", tmp_path / "own")
    assert free_memory() == 100_000_000
    require_memory(9e7, "a month", "give a week")
    with pytest.raises(MemoryError, match=r"a year needs about 1\.1 GB.*0\.1 GB.*; give a week"):
        require_memory(1.1e9, "a year", "give a week")
