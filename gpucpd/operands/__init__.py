"""The large tensor, behind the contractions that algorithms may ask of it."""
