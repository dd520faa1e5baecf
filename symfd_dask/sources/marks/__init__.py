"""What a user has marked on an image, for fitting: drawn as GeoJSON, or painted as a mask or label image."""
