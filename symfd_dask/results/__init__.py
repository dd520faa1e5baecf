"""What goes out: the store, its manifest, and exports."""
