"""Settling before a fit what it is to do: the task, the model, its inputs and references, and its memory."""
