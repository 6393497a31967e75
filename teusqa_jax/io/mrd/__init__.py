"""ISMRMRD (also called MRD) raw data. Importing a module of this folder loads the format's slow library."""
