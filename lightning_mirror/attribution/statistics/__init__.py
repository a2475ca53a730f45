"""The statistics that ``MirrorSelector(statistic=...)`` can name, one a file."""

from ..importance import Statistic
from . import mean, pointwise

STATISTICS: dict[str, Statistic] = {
    "pointwise": pointwise.statistics,
    "mean": mean.statistics,
}
