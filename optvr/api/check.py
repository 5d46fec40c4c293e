"""`optvr check --data`: whether each metric's columns and conditions hold on a real table."""

from contextlib import ExitStack
from dataclasses import replace

from optvr.backends.base import Backend
from optvr.core.arms import choose_arms
from optvr.core.errors import DataError
from optvr.core.request import WHOLE_TABLE
from optvr.experiment import Experiment
from optvr.inference.adjust.written import require_cancellation
from optvr.inference.design.comparisons import one_comparison
from optvr.inference.design.missing import require_complete
from optvr.inference.design.pairs import pairs_of, whole_table
from optvr.inference.linearize.exact import scale_of_g
from optvr.prepare.source import Prepared


def check_data(experiment: Experiment) -> dict[str, str]:
    """For each metric that cannot be estimated, the reason. An unusable table raises.

    If the variant is `RANDOM_ARM`, the whole table's means stand for both arms.
    """
    problems, shared = {}, experiment.request.without_random_arm()
    with ExitStack() as stack:
        try:
            source: Backend | None = stack.enter_context(experiment.open(shared))
        except DataError:  # Either the table is at fault, which raises again here, or a metric is.
            stack.enter_context(experiment.open(replace(shared, outcomes=())))
            source = None
        for metric in experiment.metrics:
            alone = replace(experiment, metrics=[metric])
            if not (source and _problem(alone, source) is None) and (found := _alone(alone)):
                problems[metric.name] = found
    return problems


def _alone(experiment: Experiment) -> str | None:
    """The problem of one metric, with only its own columns open, so that no other's is blamed."""
    try:
        with experiment.open(experiment.request.without_random_arm()) as source:
            return _problem(experiment, source)
    except DataError as error:
        return str(error)


def _problem(experiment: Experiment, source: Backend) -> str | None:
    request = experiment.request.without_random_arm()
    if source.saved_request:
        saved = source.saved_request
        request = replace(
            saved, outcomes=request.outcomes, variant=request.variant or saved.variant
        )
    try:
        control = experiment.options.control
        scan = Prepared(source, control).scan(request)
        control = scan.cells[0].arm if control is None else control
        base, others = choose_arms(scan, control, None) if request.variant else (WHOLE_TABLE, [])
        require_complete(source, scan, [base, *others])
        for pair in pairs_of(scan, base, others) or [whole_table(scan)]:
            comparison = one_comparison(scan, experiment.metrics[0], pair)
            _, mu_g = scale_of_g(comparison, comparison.means)
            require_cancellation(comparison, comparison.means, mu_g[..., None], 0 * mu_g)
            comparison.require_valid()
    except DataError as error:
        return str(error)
    return None
