"""The warning that vekit raises."""

__all__ = ["VekitWarning"]


class VekitWarning(UserWarning):
    """The data are valid but awkward, and the answer should be read with the message in mind.

    Attributes
    ----------
    code : str
        A short name for the cause, such as ``"separation"``, which stays the same in later versions
        however the message is worded. The message ends with it, and the manual explains each.
    """

    code: str | None = None
