import threading

import numpy as np

from pyomo_covariate.core import workers as module
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.pool import CutPool
from pyomo_covariate.native import handoff


def test_a_helper_that_spins_for_compiled_work_makes_way_for_other_work(monkeypatch):
    def spin_until_dismissed(board, helper):
        while board[helper] >= 0:
            if handoff.await_post(board, helper):
                return True
        return False

    monkeypatch.setattr(module, "await_post", spin_until_dismissed)
    states = np.linspace(-1, 1, 400)[:, None]
    with Workers(2) as workers:
        for _ in range(3):
            pool = CutPool(400, 1, floor=-np.inf, limit=8, selective=True)
            assert pool.add(np.arange(400), states, states[:, 0] ** 2, 2 * states, workers.run_compiled) == 400
            both = threading.Barrier(2, timeout=60)
            workers.run(both.wait, 2)
            assert not both.broken
