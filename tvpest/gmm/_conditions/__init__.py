"""The moment conditions that `GMM` and `GaMM` both read, and their constant solution."""
