"""Our terms as the compiled kernels evaluate them, for whenever nothing is to be differentiated afterwards."""
