"""The measures in three dimensions. `reference` reads like the formulas, and `fast` is held to it."""
