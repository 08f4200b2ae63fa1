"""Pools of hyperedges, from which adaptive controls are drawn."""
