from threading import Event

import pytest
from rich.progress import Progress

from pmcheck import progress


@pytest.fixture
def appeared(monkeypatch):
    """Make all work slow, and give an event that is set once a bar is up."""
    event, start = Event(), Progress.start

    def start_and_tell(display):
        start(display)
        event.set()

    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(Progress, "start", start_and_tell)
    return event


def test_slow_work_is_shown_on_standard_error(appeared, capsys):
    with progress.bar("Refits", 4, True) as advance:
        assert appeared.wait(60)
        advance(3)
    appeared.clear()
    with progress.waiting("Compiling", True):
        assert appeared.wait(60)
    shown = capsys.readouterr()
    assert "Refits" in shown.err and "75%" in shown.err and "Compiling" in shown.err
    assert not shown.out


@pytest.mark.parametrize(("show", "patience"), [(True, 600), (False, 0)])
def test_quick_or_silenced_work_shows_nothing(monkeypatch, capsys, show, patience):
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    with progress.waiting("Compiling", show), progress.bar("Refits", 1, show) as advance:
        advance(1)
    assert capsys.readouterr() == ("", "")
