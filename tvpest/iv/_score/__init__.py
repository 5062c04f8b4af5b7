"""All of `IVScoreFilter`."""
