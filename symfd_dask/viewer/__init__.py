"""The napari plugin. No other part imports napari or Qt."""
