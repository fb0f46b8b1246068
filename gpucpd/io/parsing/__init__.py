"""From text to numbers, labels and tables, with the line number of whatever is wrong."""
