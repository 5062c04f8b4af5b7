"""Tests of whether a regression is stable, when the date of any change is unknown."""

from tvpest.stability._tests import exp_wald, mean_wald, nyblom, sup_wald

__all__ = ["exp_wald", "mean_wald", "nyblom", "sup_wald"]
