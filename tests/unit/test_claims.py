import os
import threading
import time
from contextlib import suppress

import pytest
from support import wait_until

from hpc_ldm import HpcLdmError, claims
from hpc_ldm.claims import CLAIM_PATTERN, Job, Owner, claim

ELSEWHERE = Owner(host="node7", process=1, process_table="another machine's", started="1", job=None)


def left_by(owner, folder, age=0):
    path = folder / CLAIM_PATTERN.replace("*", "0123456789ab")
    path.write_text(owner.model_dump_json())
    os.utime(path, (time.time() - age,) * 2)
    return path


def test_a_living_owner_is_named(tmp_path):
    with claim(tmp_path), pytest.raises(HpcLdmError, match=f"in use by process {os.getpid()} on "), claim(tmp_path):
        pass
    assert list(tmp_path.iterdir()) == []


def test_another_machines_claim_holds_until_its_heartbeat_stops(tmp_path):
    path = left_by(ELSEWHERE, tmp_path, age=100)
    with pytest.raises(HpcLdmError, match=r"process 1 on node7, last heard from 10\d s ago"), claim(tmp_path):
        pass
    assert list(tmp_path.iterdir()) == [path]
    left_by(ELSEWHERE, tmp_path, age=200)
    with claim(tmp_path):
        assert not path.exists()


def test_a_reused_process_number_is_not_the_owner(tmp_path):
    path = left_by(Owner.this_process().model_copy(update={"started": "0"}), tmp_path)
    with claim(tmp_path):
        assert not path.exists()


def test_a_requeued_job_takes_over_from_its_earlier_self(tmp_path, monkeypatch):
    path = left_by(ELSEWHERE.model_copy(update={"job": Job(cluster="c", number="7", restarts=0)}), tmp_path)
    for name, value in {"CLUSTER_NAME": "c", "JOB_ID": "7", "RESTART_COUNT": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with claim(tmp_path):
        assert not path.exists()


def test_the_heart_beats_and_a_lost_claim_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_SECONDS_BETWEEN_BEATS", 0.01)
    with claim(tmp_path) as check:
        (path,) = tmp_path.iterdir()
        os.utime(path, (0, 0))
        wait_until(lambda: path.stat().st_mtime > 0, timeout=10)
        check()
        path.unlink()
        with pytest.raises(HpcLdmError, match="taken the folder over"):
            check()


def test_of_many_at_once_never_two_hold_it(tmp_path):
    start = threading.Barrier(6)
    inside = set()
    crowds = []

    def contend():
        start.wait()
        with suppress(HpcLdmError), claim(tmp_path):
            inside.add(threading.get_ident())
            time.sleep(0.05)
            crowds.append(len(inside))
            inside.remove(threading.get_ident())

    threads = [threading.Thread(target=contend) for _ in range(start.parties)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert set(crowds) == {1}
