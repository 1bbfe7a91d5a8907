"""Errors and warnings, and the phrases that their messages share."""

import difflib
import importlib
import sys
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """The data or settings are at fault. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """A run could not go on, for a reason outside its data and settings."""


class DataWarning(UserWarning):
    """Some of the data were left out, or read in a way that you may not expect."""


class ConvergenceWarning(UserWarning):
    """The estimates should not be relied on yet. The message says what to do."""


def storage_errors() -> tuple[type[Exception], ...]:
    """Return what a disk raises, and a bucket if one is in use."""
    botocore = sys.modules.get("botocore.exceptions")
    return (OSError, botocore.BotoCoreError, botocore.ClientError) if botocore else (OSError,)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def counted(count: float, noun: str) -> str:
    """Write '1 set' or '1,200 sets'."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def with_examples(message: str, examples: Iterable[object]) -> str:
    """End an error's message with cells, labels, dates or areas from the records."""
    return f"{message} Seen in the data: {listing(examples, 3)}."


def suggestion(name: str, choices: Iterable[object]) -> str:
    """Offer the choice nearest to a mistaken name, or else list them."""
    by_folded = {str(choice).casefold(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from: {listing(by_folded.values(), 25)}."


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra. In clbart's folder, run: "
            f'pip install ".[{extra}]"'
        ) from error
