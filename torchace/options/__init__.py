"""One system of options for every command and its Python function."""
