"""The estimation of `IVScoreFilter`."""
