"""Image series for `fit`: NIfTI files with their JSON sidecars, DICOM folders, and plain arrays."""
