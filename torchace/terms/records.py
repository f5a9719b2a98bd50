"""Which terms a model accepts, and what its file records of them. A file holds no code, so loading asks for that."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from numbers import Real
from typing import Any, TypedDict

import torch

from ..properties import Property
from .settings import Setting, settings_of
from .shares import require_known
from .term import Term


class TermRecord(TypedDict):
    """The plain data by which a term is known again."""

    name: str  # of its class
    cutoff: float  # Å
    settings: dict[str, Setting]  # its public attributes that are no weights
    weights: dict[str, Any]  # its state_dict


def require_suitable(
    term: Term, present: Sequence[Term], known: Mapping[str, Property], elements: Collection[str]
) -> None:
    """Refuse a term that a model with the `present` terms, the `known` properties and these elements cannot add."""
    _require_term(term)
    name = type(term).__name__
    if any(term is other for other in present):
        raise ValueError(f"this {name} is a term of the model already, and would count twice")
    if not _is_length(cutoff := getattr(term, "cutoff", None)):
        raise ValueError(f"{name}'s cutoff is {cutoff!r}; set it to how far the term reaches in Å, or to math.inf")
    if term.edge_cutoff is not None and not (_is_length(term.edge_cutoff) and term.edge_cutoff < math.inf):
        raise ValueError(f"{name}'s edge_cutoff is {term.edge_cutoff!r}; expected a finite length in Å")
    if term.edge_cutoff is not None and term.edge_cutoff > term.cutoff:
        raise ValueError(f"{name}'s edge_cutoff is {term.edge_cutoff} Å, beyond its cutoff of {term.cutoff} Å")
    if term.shares is not None and not _are_names(term.shares):
        raise ValueError(f"{name}'s shares is {term.shares!r}; expected a list of names, like ['energies']")
    if term.elements is not None and not _are_names(term.elements):
        raise ValueError(f"{name}'s elements is {term.elements!r}; expected a list of symbols, like ['H', 'O']")
    require_known(name, term.shares or (), known)
    if term.elements is not None and (unknown := [symbol for symbol in elements if symbol not in term.elements]):
        raise ValueError(f"{name} knows only {', '.join(term.elements)}, but the model has {', '.join(unknown)}")


def record_of(term: Term) -> TermRecord:
    """Return what a model file holds of a term."""
    weights = {key: x.detach().cpu().clone() if torch.is_tensor(x) else x for key, x in term.state_dict().items()}
    return TermRecord(name=type(term).__name__, cutoff=float(term.cutoff), settings=settings_of(term), weights=weights)


def matched(records: Sequence[TermRecord], terms: Sequence[Term]) -> list[int]:
    """Return the index of the term that each record names. Several of one class are taken in their order."""
    indices: list[int] = []
    for term in terms:
        _require_term(term)
    for record in records:
        fitting = [k for k, term in enumerate(terms) if type(term).__name__ == record["name"] and k not in indices]
        if not fitting:
            name = record["name"]
            raise ValueError(
                f"the model has the term {name}, and a file holds no code; give it again, as terms=[{name}()] in "
                f"Python or as --term FILE.py:{name} to a command"
            )
        indices.append(fitting[0])
    return indices


def restored(records: Sequence[TermRecord], terms: Sequence[Term]) -> list[Term]:
    """Return copies of the terms: first those that the records name, with the recorded weights, and then any others."""
    indices = matched(records, terms)
    others = [term for index, term in enumerate(terms) if index not in indices]
    for term in (term for term in others if sum(term is other for other in terms) > 1):
        raise ValueError(f"{type(term).__name__} is given more than once, and would count twice")
    others = [deepcopy(term) for term in others]
    return [*(_as_recorded(terms[index], record) for index, record in zip(indices, records, strict=True)), *others]


def _as_recorded(given: Term, record: TermRecord) -> Term:
    name, term = record["name"], deepcopy(given).double()
    if getattr(term, "cutoff", None) != record["cutoff"]:
        raise ValueError(
            f"the model was saved with a {name} of the cutoff {record['cutoff']} Å, but this one has "
            f"{getattr(term, 'cutoff', None)}"
        )
    try:
        term.load_state_dict(record["weights"])
    except RuntimeError as error:
        raise ValueError(f"the model was saved with another {name} than this: {' '.join(str(error).split())}") from None
    own = settings_of(term)
    if changed := [f"{key} = {x!r}" for key, x in record["settings"].items() if own.get(key, x) != x]:
        warnings.warn(
            f"the model was saved with a {name} that had {', '.join(changed)}; this one differs", stacklevel=5
        )
    return term


def _are_names(value: Any) -> bool:
    is_filled = isinstance(value, Collection) and not isinstance(value, str) and len(value) > 0
    return is_filled and all(isinstance(item, str) for item in value)


def _is_length(value: Any) -> bool:
    return isinstance(value, Real) and float(value) >= 0


def _require_term(term: object) -> None:
    if isinstance(term, type) and issubclass(term, Term):
        raise ValueError(f"{term.__name__} is a class; give an instance of it, as {term.__name__}()")
    if not isinstance(term, Term):
        raise ValueError(f"a term must be of a subclass of torchace.Term, and this is a {type(term).__name__}")
