"""The warning that no label has determined a model's pressure."""

from .base import Model

DETERMINED = "pressure determined"
"""The key in a model's metadata. It is missing if the model goes back to a training that has left no such record."""


def pressure_warning(model: Model) -> str | None:
    """Return why the model's pressure cannot be trusted, or None if there is no known reason.

    Nothing is known of the labels behind a converted potential, or behind weights that were set by hand.
    """
    labels, determined = model.metadata.get("labels", {}), model.metadata.get(DETERMINED)
    if determined is None:
        if not labels or "stress" in labels or "converted from" in model.metadata:
            return None
        if "energy" in labels:
            return (
                "the model was trained without the stress, so no label has determined its pressure unless the "
                "energies were those of several volumes, which its file does not record"
            )
    if determined:
        return None
    return (
        "no label has determined the pressure, so it may be far off, as may the density at constant pressure: the "
        "model was trained neither on the stress nor on energies at several volumes. Train it on either"
    )
