"""The CP model as plain data: its algebra, its labels, the result type and its file."""
