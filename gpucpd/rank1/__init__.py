"""Rank-1 approximation. Each method returns one column for each mode, the weight absorbed."""
