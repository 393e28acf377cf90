import markdown_pricing
import pytest


@pytest.mark.slow
def test_markdown_pricing_meets_dynamic_programming():
    policy, best = markdown_pricing.main(gap=0.005), markdown_pricing.best_profit()
    assert best <= policy.bound + 1e-6 <= 1.005 * best
    assert policy.gap < 0.005 and policy.sample(1000).interval(0.999)[1] > 0.995 * best
