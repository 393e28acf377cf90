"""Training again where a huge number turns out to matter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_covariate.core.training_report import WORK, TrainingReport
from pyomo_covariate.errors import warn
from pyomo_covariate.native.compiling import clock
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.sddp.cut_rule import CutRule
from pyomo_covariate.sddp.cycle.training import CycleTraining
from pyomo_covariate.sddp.penalties import PenaltyIsPaid
from pyomo_covariate.sddp.stopping import Iteration
from pyomo_covariate.sddp.training import Training
from pyomo_covariate.solvers.magnitudes.lost_digits import warn_of_rounded_ends, warn_of_wide_ranges
from pyomo_covariate.solvers.magnitudes.units import EVERY_PRICE, Trust
from pyomo_covariate.solvers.stage import NumericalError
from pyomo_covariate.solvers.tally import Tally

AnyTraining = Training | CycleTraining

_PRICE_STEP, _LIMIT_STEP = 7, 20  # powers of 2
_NOTABLE_FALLBACKS = 5000


def train(
    approximation: Approximation,
    make_training: Callable[[Approximation, Sequence[Iteration]], AnyTraining],
    after_iteration: Callable[[AnyTraining], None],
    started: float,
) -> tuple[CutRule, TrainingReport]:
    warn_of_rounded_ends(approximation.problem.program.stages, approximation.problem.data)
    history: Sequence[Iteration] = ()
    has_warned = approximation.outside is not None
    setup, tallies = clock() - started, []
    while True:
        programs = [stage.relaxation.eased_program for stage in approximation.stages]
        has_warned = has_warned or warn_of_wide_ranges(programs, approximation.data)
        training, trust = make_training(approximation, history), approximation.formulation.trust
        tallies.append(approximation.tally)
        try:
            rule, report = training.run(after_iteration)
            return rule, replace(report, work=_work(setup, clock() - started, tallies))
        except PenaltyIsPaid:
            earlier, history = approximation, training.history
            approximation = _with_trust(earlier, replace(trust, prices=trust.prices + _PRICE_STEP))
            for t in earlier.order.leading:
                approximation.restore_cuts(t, *earlier.export_cuts(t))
        except NumericalError:
            if any(stage.has_lifted_limits for stage in approximation.stages):
                trust = replace(trust, limits=trust.limits + _LIMIT_STEP)
            elif approximation.has_eased_prices:
                trust = replace(trust, prices=EVERY_PRICE.prices)
            else:
                raise
            approximation, history = _with_trust(approximation, trust), ()


def _work(setup: float, seconds: float, tallies: Sequence[Tally]) -> dict[str, float]:
    checking, kernel, engine, fell_back = np.sum(
        [(own.checking, own.on_kernel, own.on_engine, own.fell_back) for own in tallies], axis=0
    ).tolist()
    if fell_back > max(_NOTABLE_FALLBACKS, kernel / 4):
        warn(
            f"{fell_back / kernel:.0%} of the kernel's solves went on to HiGHS, which is right but far slower. Bound "
            "the variables that have no limit, and narrow the range of the coefficients"
        )
    figures = setup, seconds - setup - checking, checking, kernel, engine - fell_back, fell_back
    return dict(zip(WORK, figures, strict=True))


def _with_trust(old: Approximation, trust: Trust) -> Approximation:
    return Approximation(old.problem, replace(old.formulation, trust=trust), old.outside)
