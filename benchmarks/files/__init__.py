"""The files that the command reads and writes. docs/file-formats.md describes them."""
