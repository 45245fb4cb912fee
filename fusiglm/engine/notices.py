"""Python's warnings as the notices that a record holds."""

import warnings

from fusiglm.core.errors import FusiglmNotice, FusiglmWarning
from fusiglm.io.stored.record import Notice


def notices_from(caught: list[warnings.WarningMessage]) -> list[Notice]:
    """Return our own warnings among those caught, each once."""
    notices = []
    for each in caught:
        if isinstance(each.message, FusiglmWarning):
            mild, place = each.category is FusiglmNotice, each.message.place
            notice = Notice(level="notice" if mild else "warning", text=str(each.message))
            notices.append(notice.given_by(place) if place else notice)
    return list(dict.fromkeys(notices))
