"""The stages for a loss other than plain squares, or for shaped factors.

An easier objective gives a guess. That and random starts play a tournament on the true one, and
the winner is swept until it rests.
"""
