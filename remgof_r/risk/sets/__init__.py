"""Drawing controls that are sets of actors."""
