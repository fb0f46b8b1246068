"""One iteration loop, the methods that it runs as steps, and the default strategy."""
