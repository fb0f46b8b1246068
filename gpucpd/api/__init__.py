"""The entry functions: check the input, choose the operand, run, and wrap the result."""
