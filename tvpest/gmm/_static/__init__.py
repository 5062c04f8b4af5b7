"""All of `GMM`."""
