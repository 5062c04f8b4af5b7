"""The papers' tables and figures, rebuilt with tvpest. Run ``python -m replications``."""
