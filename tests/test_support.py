import logging
import time
import weakref

import pytest

from mfinv._support import cache_room, charge_cache, stage


def test_a_stage_logs_its_start_and_its_time(caplog, monkeypatch):
    monkeypatch.setattr(time, "perf_counter", iter([10.0, 12.5]).__next__)
    with caplog.at_level(logging.INFO, "mfinv"), stage("learning"):
        assert caplog.messages == ["learning"]
    monkeypatch.undo()
    assert caplog.messages == ["learning", "learning took 2.50 s"]
    assert (caplog.records[1].stage, caplog.records[1].seconds) == ("learning", 2.5)


def test_a_stage_that_fails_claims_no_time(caplog):
    with caplog.at_level(logging.INFO, "mfinv"), pytest.raises(KeyError), stage("learning"):
        raise KeyError
    assert caplog.messages == ["learning"]


def test_caches_share_one_budget_and_give_their_part_back(monkeypatch):
    class Cache:
        pass

    monkeypatch.setattr("mfinv._support._memory._cached", weakref.WeakKeyDictionary())
    monkeypatch.setattr("mfinv._support._memory.total_memory", lambda: 4000)
    first, second = Cache(), Cache()
    charge_cache(first, 100)
    charge_cache(first, 200)
    charge_cache(second, 400)
    assert cache_room() == 300
    del first
    assert cache_room() == 600
