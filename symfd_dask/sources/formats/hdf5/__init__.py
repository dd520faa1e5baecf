"""HDF5, through h5py: any of its arrays, and the pyramids of BigDataViewer and Imaris."""
