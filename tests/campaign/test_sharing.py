"""Several processes in one folder, also where locks fail."""

import errno
import json
import threading

import filelock
import pytest

from gpy_mufi import Campaign
from gpy_mufi.campaign import journal
from gpy_mufi.campaign.fits import Fits
from tests.processes import lines
from tests.toys import small_campaign, solver


@pytest.fixture
def no_locks(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)


def just_before_the_next_append(monkeypatch, action):
    append = journal.Journal.append

    def late(self, event):
        monkeypatch.setattr(journal.Journal, "append", append)
        action()
        append(self, event)

    monkeypatch.setattr(journal.Journal, "append", late)


@pytest.mark.usefixtures("no_locks")
@pytest.mark.parametrize("torn", [b"", b'{"event": "do'])
def test_without_locks_an_append_cuts_no_other_process_s_result(tmp_path, monkeypatch, torn):
    campaign = small_campaign(path=tmp_path)
    campaign.ask(keep=True)
    with (tmp_path / "journal.jsonl").open("ab") as file:
        file.write(torn)
    just_before_the_next_append(monkeypatch, lambda: Campaign.open(tmp_path).tell(0, 1.234))
    assert campaign.ask().id == 1
    assert [run.outputs for run in Campaign.open(tmp_path).runs] == [{"y": 1.234}, {}]


@pytest.mark.usefixtures("no_locks")
@pytest.mark.slow
def test_without_locks_two_askers_get_different_runs(tmp_path, monkeypatch):
    campaign, theirs = small_campaign(path=tmp_path), []
    campaign.ask()
    just_before_the_next_append(monkeypatch, lambda: theirs.append(Campaign.open(tmp_path).ask()))
    ours = campaign.ask()
    assert [json.loads(line).get("id") for line in lines(tmp_path / "journal.jsonl")[-3:]] == [1, 1, 2]
    assert Campaign.open(tmp_path).runs[1:] == [*theirs, ours]
    assert Campaign.open(tmp_path).run(solver).stop_reason == "budget"


@pytest.mark.parametrize("look", [Campaign.status, Campaign.ask])
def test_nobody_waits_for_a_fit(tmp_path, monkeypatch, look):
    campaign = small_campaign(path=tmp_path, budget=40)
    while "gain" not in (run := campaign.ask()).why:
        campaign.tell(run, solver(**run.point))
    fit = Fits._fit

    def fit_while_another_tells(*arguments):
        teller = threading.Thread(target=lambda: Campaign.open(tmp_path).tell(run.id, solver(**run.point)), daemon=True)
        teller.start()
        teller.join(60)
        assert not teller.is_alive()
        return fit(*arguments)

    monkeypatch.setattr(Fits, "_fit", fit_while_another_tells)
    look(Campaign.open(tmp_path))
    assert campaign.runs[run.id].status == "done"


def test_a_held_lock_stops_no_reader_and_a_writer_says_what_it_waits_for(tmp_path, monkeypatch):
    small_campaign(path=tmp_path).ask()
    monkeypatch.setattr(journal, "_NOTICE_SECONDS", 0.01)
    monkeypatch.setattr(journal, "_GIVE_UP_SECONDS", 0.01)
    with filelock.FileLock(tmp_path / ".journal.lock"):
        assert Campaign.open(tmp_path).status().pending == 1
        with pytest.warns(UserWarning, match="may be suspended"), pytest.raises(TimeoutError, match="Nothing was rec"):
            Campaign.open(tmp_path).tell(0, 1.0)
