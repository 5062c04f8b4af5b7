"""The regression of Müller and Petalas."""
