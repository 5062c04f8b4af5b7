"""Tests of whether a regression is stable, and monitoring of one that is in use."""

from tvpest.stability._breaks import chow, udmax
from tvpest.stability._cusum import cusum, monitor
from tvpest.stability._tests import exp_wald, mean_wald, nyblom, sup_wald

__all__ = ["chow", "cusum", "exp_wald", "mean_wald", "monitor", "nyblom", "sup_wald", "udmax"]
