"""Saved fits, and the export of a design for plain mgcv. docs/saving.md describes the format."""
