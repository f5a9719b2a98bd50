"""Telling a user's mistake from a fault of torchace, and reporting either."""

import dis
import traceback
from pathlib import Path
from types import TracebackType

PACKAGES = ("torchace", "torchace_training")


def report_of(error: Exception) -> str:
    """Return the line that a command prints when this error ends it."""
    text, origin = " ".join(str(error).split()), _origin(error)
    if not isinstance(origin, ValueError) or _is_deliberate(origin):
        return f"torchace: error: {text or 'out of memory'}"
    place = [place for place in (*_places(error), *_places(origin)) if _is_ours(place)][-1]
    where = f"{Path(place.tb_frame.f_code.co_filename).name}, line {place.tb_lineno}"
    return (
        f"torchace: internal error: {type(origin).__name__} in {where}: {text}. This is a fault of torchace, even if "
        "your input set it off; please report it with the traceback that --debug prints"
    )


def print_traceback(error: BaseException) -> None:
    """Print where an error came from, with the earlier errors that a clearer message has taken the place of."""
    earlier: BaseException | None = error
    while earlier is not None:
        earlier.__suppress_context__ = False
        earlier = earlier.__context__
    traceback.print_exception(error)


def _origin(error: BaseException) -> BaseException:
    """Return the error itself, or the one that `Frame.blamed` has only added a file and a frame to."""
    while error.__context__ is not None and _places(error)[-1].tb_frame.f_code.co_name == "blamed":
        error = error.__context__
    return error


def _is_deliberate(error: BaseException) -> bool:
    """Tell whether the error comes from a `raise` of ours, and not from NumPy, torch or a failed operation."""
    last = _places(error)[-1]
    return _is_ours(last) and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


def _places(error: BaseException) -> list[TracebackType]:
    """Return the calls that an error has passed through, from the outermost to the one that raised it."""
    places, place = [], error.__traceback__
    while place is not None:
        places.append(place)
        place = place.tb_next
    return places


def _is_ours(place: TracebackType) -> bool:
    return place.tb_frame.f_globals.get("__name__", "").partition(".")[0] in PACKAGES
