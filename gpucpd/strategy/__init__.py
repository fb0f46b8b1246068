"""What `cpd` does with its solvers: a short list of stages, in `stages.py`."""
