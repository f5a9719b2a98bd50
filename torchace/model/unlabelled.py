"""Elements that had no label of a per-atom property get the value zero, and not a number that nothing determined."""

from ..runtime.base import Model

LABELLED = "labelled elements"
"""The key in a model's metadata: for each per-atom property, the elements whose values the labels have determined.

A property that is not listed, as in a model that was never trained or in an older file, has values for all elements.
"""


def unlabelled_elements(model: Model, name: str) -> tuple[str, ...]:
    """Return the elements whose values of this property are zero for want of labels."""
    labelled = model.metadata.get(LABELLED, {}).get(name)
    return () if labelled is None else tuple(symbol for symbol in model.elements if symbol not in labelled)


def mask_unlabelled(model: Model) -> None:
    """Pass the record in the metadata on to the model's readouts, which every route to a prediction ends in."""
    for name in model.metadata.get(LABELLED, {}):
        if (readout := model.readout_of(name)) is not None:
            readout.unlabelled = unlabelled_elements(model, name)
