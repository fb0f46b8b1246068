"""Operands whose time and memory follow their entries and the lengths of their modes."""
