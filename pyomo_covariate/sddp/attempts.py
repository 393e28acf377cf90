"""Training again where a huge number turns out to matter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.sddp.cut_rule import CutRule
from pyomo_covariate.sddp.cycle.training import CycleTraining
from pyomo_covariate.sddp.penalties import PenaltyIsPaid
from pyomo_covariate.sddp.stopping import Iteration
from pyomo_covariate.sddp.training import Training
from pyomo_covariate.solvers.magnitudes.lost_digits import warn_of_rounded_ends, warn_of_wide_ranges
from pyomo_covariate.solvers.magnitudes.units import EVERY_PRICE, Trust
from pyomo_covariate.solvers.stage import NumericalError

AnyTraining = Training | CycleTraining

_PRICE_STEP, _LIMIT_STEP = 7, 20  # powers of 2


def train(
    approximation: Approximation,
    make_training: Callable[[Approximation, Sequence[Iteration]], AnyTraining],
    after_iteration: Callable[[AnyTraining], None],
) -> tuple[CutRule, TrainingReport]:
    warn_of_rounded_ends(approximation.problem.program.stages, approximation.problem.data)
    history: Sequence[Iteration] = ()
    has_warned = approximation.outside is not None
    while True:
        programs = [stage.relaxation.eased_program for stage in approximation.stages]
        has_warned = has_warned or warn_of_wide_ranges(programs, approximation.data)
        training, trust = make_training(approximation, history), approximation.formulation.trust
        try:
            return training.run(after_iteration)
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


def _with_trust(old: Approximation, trust: Trust) -> Approximation:
    return Approximation(old.problem, replace(old.formulation, trust=trust), old.outside)
