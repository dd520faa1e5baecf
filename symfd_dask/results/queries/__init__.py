"""What a study asks of a stored table: relations, intensities, a selection, units and groups."""
