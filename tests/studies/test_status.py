"""The status messages of a slow command."""

import time

from studies.support import status


def test_a_command_that_keeps_its_user_waiting_says_why(capsys, monkeypatch):
    monkeypatch.setattr(status, "_PATIENCE", 0)
    status.begin()
    with status.doing("something quick"):
        pass
    said = ""
    with status.doing("solving"):
        for _ in range(600):
            if said := said or capsys.readouterr().err:
                break
            time.sleep(0.05)
    assert "s] solving" in said and "quick" not in said
