"""What a constraint asks of one mode's factor. Each kind is one module, and `shape.py` joins them.

A *metric* is the objective's curvature along each column, `(..., 1, R)`: nearest points are
nearest in Σᵣ metricᵣ ‖column r‖².
"""
