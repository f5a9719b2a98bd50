"""What a fit is judged by: the loss, and the errors of a model on labelled frames."""
