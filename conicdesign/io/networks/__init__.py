"""From a table or a graph file to an exposure."""
