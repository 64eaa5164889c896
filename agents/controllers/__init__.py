"""The classical controllers: one file each, on the shared `base`."""
