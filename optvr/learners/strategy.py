"""The paper's modelling choices: how the arms share a model, and how their rows are weighed."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from optvr.core.moments import Floats


@dataclass(frozen=True)
class Strategy:
    """`arms` is what a model may do with the arm. Treated and control rows weigh
    (1 - gamma)^power : gamma^power."""

    arms: Literal["ignored", "feature", "separate"]
    power: int = 0

    def weights(self, gamma: float) -> Floats:
        """The weight of a control row and of a treated row. They average 1 over the rows."""
        raw = np.array([gamma, 1 - gamma]) ** self.power
        return raw / (raw @ [1 - gamma, gamma])


STRATEGIES = {
    "arm_feature": Strategy("feature"),
    "pooled": Strategy("ignored"),
    "per_arm": Strategy("separate"),
    "weighted": Strategy("feature", power=1),
    "direct": Strategy("ignored", power=2),
}
