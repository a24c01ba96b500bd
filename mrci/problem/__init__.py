"""From arguments to a problem on arrays: roles of columns, the design and the selections."""
