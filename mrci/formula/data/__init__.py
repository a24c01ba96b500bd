"""From a table in any common form to checked columns of floats and codes."""
