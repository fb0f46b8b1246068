"""From rows of cells to a labelled tensor, with the line number of whatever is wrong."""
