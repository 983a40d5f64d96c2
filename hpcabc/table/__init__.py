"""The reference table's Zarr format; docs/formats.md specifies it."""
