import subprocess
import sys

import cascades
import numpy as np
import pytest
import real_series
import yardstick

from tests.support.extensive_forms import solve_extensive_form
from tests.support.pages import ROOT
from tests.support.training import train


def test_a_small_cascade_needs_no_data_and_trains_to_its_extensive_form():
    model, tree = cascades.model(cascades.system(3, stages=3, outcomes=2))
    assert train(model, tree).bound == pytest.approx(solve_extensive_form(model, tree=tree), rel=1e-5)


def test_the_planner_with_true_forecasts_costs_what_foresight_does():
    demands = np.array([[[3.0], [5.0]]])
    planner = real_series.Planner(real_series.Case(real_series.shop, None, demands, 0))
    assert planner.solve(demands[0]) == pytest.approx(8)
    assert planner.follow(demands[0], [demands[0], demands[0, 1:]]) == pytest.approx(8, abs=1e-4)


def test_a_missing_file_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PYOMO_COVARIATE_SHARED", str(tmp_path))
    with pytest.raises(SystemExit, match=r"Skipped: .*inventory_n200\.csv is missing"):
        yardstick.inventory()


def test_a_study_finds_its_baseline_and_says_what_else_it_needs(monkeypatch):
    monkeypatch.delenv("PYOMO_COVARIATE_SHARED", raising=False)
    done = subprocess.run([sys.executable, ROOT / "examples/studies/backtests.py"], capture_output=True, text=True)
    assert done.stderr.startswith("Skipped: set PYOMO_COVARIATE_SHARED")
