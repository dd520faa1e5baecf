"""One reader for each kind of container, behind the interface of `container`."""
