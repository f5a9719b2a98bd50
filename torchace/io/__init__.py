"""Reading and writing: model files, exports, other codes' potentials and outputs, and the terminal."""
