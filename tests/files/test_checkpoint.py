import errno
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import pyomo_covariate as pc
from pyomo_covariate.files import checkpoint
from tests.policy.data.models import behaviour, depot, model_of, tree_of
from tests.support.extensive_forms import solve_extensive_form
from tests.support.saved import DATA
from tests.support.training import train
from tests.weights.families import InverseDistance

# It trains until stopped, and writes all the time, so that a kill is likely to fall within a write.
ENDLESS = """
import signal, sys
from models import *
from pyomo_covariate.files import checkpoint

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job inherits "ignore"
checkpoint.LEAST_PAUSE = checkpoint.PAUSE_PER_WRITE = 0
announce = lambda last: last.iteration == 3 and print("training", flush=True)
policy = train(model_of(depot), tree_of(), x0=[0, 0], checkpoint=sys.argv[1], stop=announce, time_limit=120, threads=2)
print(policy.status, policy.decide(0).values["order"])
"""
needs_signals = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.policy"


@pytest.fixture
def unpaced(monkeypatch):
    monkeypatch.setattr(checkpoint, "LEAST_PAUSE", 0)
    monkeypatch.setattr(checkpoint, "PAUSE_PER_WRITE", 0)


def load(path):
    return pc.Policy.load(path, model_of(depot))


@contextmanager
def endless_run(path):
    with subprocess.Popen([sys.executable, "-c", ENDLESS, path], cwd=DATA, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "training\n"
            yield child
        finally:
            child.kill()


def test_the_file_follows_the_run_and_changes_nothing_in_it(path, unpaced):
    seen = []

    def look(last):
        if last.iteration > 1:
            seen.append(load(path))

    policy = train(model_of(depot), tree_of(), checkpoint=path, stop=look, iteration_limit=4)
    assert [(p.status, len(p.history), p.bound) for p in seen] == [
        ("checkpoint", i + 1, policy.history["bound"][i]) for i in range(3)
    ]
    assert behaviour(load(path)) == behaviour(policy)
    plain = train(model_of(depot), tree_of(), stop=lambda _: False, iteration_limit=4)
    np.testing.assert_array_equal(plain.sample(20).costs, policy.sample(20).costs)


def test_slow_writes_are_rare(path, monkeypatch):
    """By a made-up clock, on which an iteration and a write each take a second."""
    clock, writes = [0.0], []

    def tick(*_):
        clock[0] += 1

    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(checkpoint.PolicyWriter, "write", lambda *given: writes.append(given[-1]) or tick())
    train(model_of(depot), tree_of(), checkpoint=path, stop=tick, iteration_limit=70)
    assert [len(report.history["iteration"]) for report in writes] == [1, 31, 61, 70]


def test_what_could_never_be_written_fails_before_training(path):
    weights = InverseDistance()
    weights.distance = lambda a, b: abs(a - b)
    for target, tree, message in [
        (path / "deeper", tree_of(), "there is no folder"),
        (path.parent, tree_of(), "it is a folder"),
        (path, tree_of(weights), "InverseDistance cannot be saved"),
    ]:
        with pytest.raises(pc.DataError, match=f"^checkpoint: .*{message}"):
            train(model_of(depot), tree, checkpoint=target, stop=lambda _: pytest.fail("it trained"))
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(("last_full", "kept", "warnings"), [(4, 6, 1), (6, 1, 2)])
def test_training_outlives_a_full_disk(path, unpaced, monkeypatch, last_full, kept, warnings):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill(last, fsync=os.fsync):
        monkeypatch.setattr(os, "fsync", full if 2 <= last.iteration <= last_full else fsync)

    with pytest.warns(pc.CovariateWarning, match="checkpoint: .*No space left") as caught:
        policy = train(model_of(depot), tree_of(), checkpoint=path, stop=fill, iteration_limit=6)
    assert (len(policy.history), len(load(path).history), len(caught)) == (6, kept, warnings)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.slow
@needs_signals
def test_a_run_killed_at_a_random_moment_resumes(path):
    rng = np.random.default_rng(0)
    with endless_run(path) as child:
        for _ in range(15):  # frozen, it has on disk what a kill would leave
            time.sleep(rng.uniform(0, 0.01))
            child.send_signal(signal.SIGSTOP)
            assert load(path).status == "checkpoint"
            child.send_signal(signal.SIGCONT)
        time.sleep(rng.uniform(0, 0.1))
        child.kill()
        assert child.wait() == -signal.SIGKILL
    saved = load(path)
    resumed = train(model_of(depot), tree_of(), x0=[0, 0], warm_start=saved, checkpoint=path)
    assert resumed.history["bound"][0] >= saved.bound * (1 - 1e-9)
    assert resumed.bound == pytest.approx(solve_extensive_form(model_of(depot), tree=tree_of(), x0=[0, 0]), rel=1e-6)
    assert load(path).status == "converged"


@pytest.mark.slow
@needs_signals
def test_ctrl_c_keeps_the_policy_so_far(path):
    with endless_run(path) as child:
        child.send_signal(signal.SIGINT)
        status, order = child.stdout.read().split()
        assert child.wait() == 0
    saved = load(path)
    assert (status, saved.status) == ("interrupted", "interrupted")
    assert saved.decide(0).values["order"] == float(order)
