"""beta_MR: the loss under the last weights, and each row's influence on it."""
