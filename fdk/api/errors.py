"""A caller's mistakes."""


class BadRequest(ValueError):
    """The caller's mistake. Unless the handler catches it, the caller gets 400 and this message."""


class FormTooLarge(BadRequest):
    """A form is over one of its limits. The caller gets 413."""
