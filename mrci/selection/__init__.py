"""One selection, repeated: its moments, the forward pass and the backward pass."""
