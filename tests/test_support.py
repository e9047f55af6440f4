import logging
import time
import weakref

import numpy as np
import pytest

from mfinv._support import cache_room, charge_cache, compiled, mean_and_std, stage
from mfinv.survey import mean_separation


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


def test_the_running_std_survives_a_huge_mean():
    values = 1e9 + np.random.default_rng(0).normal(size=(50, 3))
    mean, std = mean_and_std(iter(values))
    np.testing.assert_allclose(mean - 1e9, (values - 1e9).mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(std, (values - 1e9).std(axis=0, ddof=1), rtol=1e-5)


def test_the_separation_ignores_the_empty_sky_between_fields():
    field = np.random.default_rng(0).uniform(0, 300, (3600, 2))
    assert mean_separation(np.vstack([field, field + 1e4])) == pytest.approx(5, rel=0.04)
    assert mean_separation(field[:1]) == 0


def test_compiling_is_logged_unless_the_loop_is_not_ours(caplog):
    namespace = {"__name__": "mfinv.trial"}
    exec("def ours(): return 1", namespace)
    other = {"__name__": "program"}
    exec("def theirs(): return 2", other)
    with caplog.at_level(logging.INFO, "mfinv"):
        assert compiled(namespace["ours"])() + compiled(other["theirs"])() == 3
    assert caplog.messages == ["compiling ours"]
