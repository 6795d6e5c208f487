"""The studies of Boutelet and Sung, repeated with this package."""
