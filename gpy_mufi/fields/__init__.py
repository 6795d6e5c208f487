"""Outputs with a value at each point of a mesh: interpolation onto common points, and the model of such a field."""
