from dataclasses import replace

from pyomo_covariate.sddp import tuning


def tune(monkeypatch, **changes):
    for preset in ("CHEAP_SOLVES", "DEAR_SOLVES"):
        monkeypatch.setattr(tuning, preset, replace(getattr(tuning, preset), **changes))
