"""The equations of a planar chain, which are several times as fast as the spatial ones."""
