"""From the text of a formula to trees. Nothing here needs the data."""
