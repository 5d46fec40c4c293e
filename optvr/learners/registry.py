"""The learners that can be asked for by name."""

from collections.abc import Mapping

from optvr.core.errors import DataError
from optvr.core.options import Regressor
from optvr.core.rules import choice
from optvr.learners.auto import Auto
from optvr.learners.base import Learner
from optvr.learners.line import Linear
from optvr.learners.regressor import UserRegressor

LEARNERS: Mapping[str, Learner] = {
    "auto": Auto(),
    "linear": Linear(),
}


def learner_for(given: str | Regressor | None, *, has_rows: bool) -> Learner:
    """The learner that the option names. The default is the best that the data can serve."""
    if given is None or isinstance(given, str):
        name = ("auto" if has_rows else "linear") if given is None else given
        return LEARNERS[choice(LEARNERS).check("learner", name)]
    if isinstance(given, type) or not all(hasattr(given, name) for name in ("fit", "predict")):
        raise DataError(
            f"learner is {given!r}. Give {', '.join(map(repr, LEARNERS))} or an instance of a "
            "scikit-learn regressor, such as Ridge()."
        )
    return UserRegressor(given)
