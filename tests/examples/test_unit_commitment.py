import pytest
import unit_commitment


def test_the_default_cuts_close_the_gap_that_benders_cuts_leave(capsys):
    policy, optimum = unit_commitment.main()
    assert (policy.status, policy.bound) == ("converged", pytest.approx(optimum, rel=1e-6))
    assert "gap_open" in capsys.readouterr().out
