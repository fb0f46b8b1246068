"""What `cpd` minimises: an operand, a loss, a ridge and constraints, as one value."""
