"""What comes in: formats, channels, placement and masks."""
