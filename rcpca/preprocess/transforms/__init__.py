"""The calls around a block, such as log(X): a file for each family, and the step that runs them."""
