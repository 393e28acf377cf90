import pytest
from benchmarks import soak


@pytest.mark.parametrize("first", range(0, 80, 10))
def test_sddp_equals_the_extensive_form(first):
    verdicts = {seed: soak.compare(seed) for seed in range(first, first + 10)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict not in soak.RIGHT} == {}
    assert "optimal" in verdicts.values()
