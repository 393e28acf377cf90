import many_items
import numpy as np
import pandas as pd
import pytest


@pytest.mark.slow
def test_steady_demand_is_met_exactly_through_the_lead_time():
    index = pd.MultiIndex.from_product([[1, 2], [7, 8]], names=["Store", "Product"])
    weeks = pd.date_range("2024-01-01", periods=48, freq="7D")
    demand = pd.DataFrame(np.outer([0.0, 40, 40, 40], np.ones(48)), index, weeks)
    start = np.array([[0, 0, 0], [0, 0, 0], [0, 40, 40], [100, 0, 0]])
    assert many_items.play(many_items.new_policy(), demand, 40, start) == 0
