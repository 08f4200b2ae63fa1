"""Statistics of whole sets of actors."""
