"""The description of a study's columns, and the formulas and goals that are written in their names. No torch."""
