"""Minimax problems, solved in their epigraph form."""
