"""NIfTI, NRRD and MetaImage: a header, and then the voxels with x running fastest.

The axes stay as they are stored. The header's origin and directions are not applied.
"""
