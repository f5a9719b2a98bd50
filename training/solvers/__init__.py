"""The linear problems of a model, and the solvers that the stages of a fit run on them."""
