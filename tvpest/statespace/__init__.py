"""Models with a hidden state that drifts, and the benchmark that they are measured against."""

from tvpest.statespace._atkeson_ohanian import AtkesonOhanian
from tvpest.statespace._uc_inflation import UCInflation
from tvpest.statespace._ucsv import UCSV

__all__ = ["UCSV", "AtkesonOhanian", "UCInflation"]
