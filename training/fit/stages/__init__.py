"""The stages that `plan` makes a fit of."""
