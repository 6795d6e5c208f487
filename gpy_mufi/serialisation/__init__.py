"""Storing models: the model file, the layouts of earlier releases, and Ax's registry."""
