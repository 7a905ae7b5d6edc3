"""Games in extensive form: the tree, its making, and `solve_tree`."""
